"""The only code that imports kafka-python. Its failures leave here as `KafkaFailure`, and no call waits for ever.

A few calls reach for private attributes of the clients, which is why the dependency is held to one minor release.
"""
