"""Files and messages to a Batch: formats, values, and assembling records from readings."""
