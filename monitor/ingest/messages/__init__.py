"""Messages to a Batch: wire formats, schemas, envelopes, and finding the fields. Start at decoder.py."""
