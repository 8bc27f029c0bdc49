"""The stored examples of the state topic, which `tests.examples` writes."""

import base64
import json
from pathlib import Path

import pytest

from csm_stream.service.state.manifest import VERSION
from tests.service.pipeline import as_messages, interleaved
from tests.service.toy_kafka import Service

FOLDER = Path(__file__).with_name("stored")
ROWS = interleaved(streams=2, count=45, channels=2)
BEFORE = 60


def main():
    with pytest.MonkeyPatch.context() as monkeypatch:
        service = Service(monkeypatch)
        service.send(as_messages(ROWS[:BEFORE]))
        service.work()
        service.kafka.compact()
    state = [[m.offset, m.key.decode(), base64.b64encode(m.value).decode()] for m in service.kafka.logs["state"]]
    FOLDER.mkdir(exist_ok=True)
    stored = {"commit": service.kafka.commit, "end": service.kafka.ends["state"], "state": state}
    (FOLDER / f"format-{VERSION}.json").write_text(json.dumps(stored) + "\n")
