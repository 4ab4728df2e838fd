"""The estimator, its learners, the bootstrap and its cache."""
