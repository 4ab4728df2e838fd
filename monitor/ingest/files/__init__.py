"""Files to Batches: which tables there are, their formats, and the order of their rows. Start at timeline.py."""
