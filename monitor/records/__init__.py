"""Records as columns, and the ways they arrive: messages and files."""
