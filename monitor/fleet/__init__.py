"""What the units have in common: at each tick of the records' clock for verdicts, and as of now for training."""
