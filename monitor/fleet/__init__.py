"""What is known about each unit: counts, verdicts, suspects and the training sample."""
