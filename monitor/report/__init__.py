"""Results for people: the terminal table, the status page, the HTML report and the records file."""
