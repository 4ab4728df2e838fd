"""Every stored schema, and the migrations between their versions."""
