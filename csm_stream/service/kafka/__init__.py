"""The only code that imports kafka-python. Its failures leave here as `KafkaFailure`, and no call waits for ever."""
