"""Readings to what a model sees: whole records, cycles, held values and averages. The engine runs these."""
