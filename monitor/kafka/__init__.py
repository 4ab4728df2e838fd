"""Kafka as input, store and coordinator."""
