"""Trials that are no reference task: of retraining, healthy fleets, lengths of history, Kafka and forecasts."""
