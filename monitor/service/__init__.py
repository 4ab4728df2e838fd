"""The asyncio daemon: wiring, the trainer process, HTTP and metrics."""
