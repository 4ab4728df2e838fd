"""The sample, screening, the fit, the gate, the schedule, and proposing a configuration."""
