"""Development tools: real servers for tests, benchmarks and local use, and generators of committed files."""
