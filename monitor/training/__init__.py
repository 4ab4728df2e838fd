"""The sample, screening, the fit, the gate and the schedule."""
