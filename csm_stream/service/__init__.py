"""The Kafka loop, checkpoints, metrics and health."""
