"""`monitor init`. build.py runs the steps: layout, survey, roles, features, and the document."""
