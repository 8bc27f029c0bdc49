"""Several nodes on loopback as one cluster, each a broker and a controller."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

from deploy.broker.node import Broker


@contextmanager
def three_brokers(folder: Path, settings: Mapping[str, object] | None = None) -> Iterator[list[Broker]]:
    """Every topic has three replicas, and takes writes while two are in sync. A node's id is its place, from 1."""
    nodes = [Broker(folder / f"node-{number}") for number in (1, 2, 3)]
    shared = {
        "controller.quorum.voters": ",".join(f"{number}@{node.controller}" for number, node in enumerate(nodes, 1)),
        "default.replication.factor": 3,
        "min.insync.replicas": 2,
        "offsets.topic.replication.factor": 3,
        "offsets.topic.num.partitions": 3,
        "transaction.state.log.replication.factor": 3,
        "transaction.state.log.min.isr": 2,
        "transaction.state.log.num.partitions": 3,
        **(settings or {}),
    }
    for number, node in enumerate(nodes, 1):
        node.cluster_id = nodes[0].cluster_id
        node.properties |= shared | {"node.id": number}
    try:
        # Together, since none is ready before the controllers have a majority.
        with ThreadPoolExecutor() as pool:
            list(pool.map(Broker.start, nodes))
        yield nodes
    finally:
        for node in nodes:
            node.stop(gently=False)
