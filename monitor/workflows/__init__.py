"""Fitting, scoring and evaluating files, from start to end. The commands and FleetMonitor both call these."""
