"""FleetMonitor, for Python programs and notebooks. It is a thin layer over the workflows, as the commands are."""
