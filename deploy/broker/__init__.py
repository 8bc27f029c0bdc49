"""One Apache Kafka node on loopback, for trying the service and for the tests. It needs Java 17 and Maven."""

from deploy.broker.node import Broker, BrokerError, free_port, java_tool

__all__ = ["Broker", "BrokerError", "free_port", "java_tool"]
