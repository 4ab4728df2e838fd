"""Results for people: the terminal, the pages, the reports and the records file."""
