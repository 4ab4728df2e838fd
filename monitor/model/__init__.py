"""From training records to an immutable Model: fitting, scoring, the promotion gate and storage."""
