"""Speed and memory, as ratios measured side by side in one run, on the flights task's fields."""
