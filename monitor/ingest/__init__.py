"""Files and messages to a Batch, and readings to records. The loose modules are what the three folders share."""
