"""Drives the engine without Kafka: sampling a history, replaying it, and evaluating what was found."""
