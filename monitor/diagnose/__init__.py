"""From a unit's verdicts to a sensor and the size of its error."""
