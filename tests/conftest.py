import os

import pytest

from csm_stream.cli.main import main
from deploy.broker import Broker
from tests.cli.running import Done
from tests.programs import needs


def pytest_collection_modifyitems(items):
    for item in items:
        if {"brokers", "browser"}.intersection(item.fixturenames):
            item.add_marker("server")


@pytest.fixture(scope="session")
def brokers(tmp_path_factory):
    """The address of Apache Kafka: CSM_TEST_BROKERS, or a node that runs until the tests end."""
    if address := os.environ.get("CSM_TEST_BROKERS"):
        yield address
        return
    needs("java", "mvn")
    with Broker(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker.address


@pytest.fixture
def cluster(brokers, tmp_path):
    """Topics and workers for one test; the workers are stopped after it."""
    from tests.service.cluster import Cluster

    with Cluster(brokers, tmp_path) as made:
        yield made
    for number, worker in enumerate(made.workers):
        print(f"--- worker {number}\n{worker.log}")


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs `csm-stream` in this process, in the test's folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: Done(main(list(map(str, words))), *capfd.readouterr())
