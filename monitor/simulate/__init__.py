"""The simulated airline fleet behind the demo."""
