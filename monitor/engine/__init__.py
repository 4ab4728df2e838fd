"""One step of the monitor, for every driver. step.py takes a Batch through it, and watch.py one target."""
