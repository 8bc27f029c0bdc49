"""Apache Kafka on loopback, for trying the service and for the tests. It needs Java 17 and Maven."""

from deploy.broker.node import Broker, BrokerError, free_port, java_tool
from deploy.broker.nodes import three_brokers

__all__ = ["Broker", "BrokerError", "free_port", "java_tool", "three_brokers"]
