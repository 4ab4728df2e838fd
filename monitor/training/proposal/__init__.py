"""The steps of `monitor init`, which training/propose.py runs: layout, survey, roles, features, and the document."""
