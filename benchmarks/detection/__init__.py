"""Verdicts on the reference tasks and on simulated fleets, with the default settings."""
