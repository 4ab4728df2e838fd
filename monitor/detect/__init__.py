"""Evidence, what healthy looks like, verdicts and drift."""
