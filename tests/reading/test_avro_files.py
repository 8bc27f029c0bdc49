"""Avro container files, written by Apache's own library and by fastavro."""

import io
import json
import re
import subprocess
import sys
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import avro.datafile
import avro.io
import avro.schema
import fastavro
import numpy as np
import pytest

from csm_stream.reading.files import opening
from tests.cli.running import MODEL

SCHEMA = {
    "type": "record",
    "name": "Row",
    "fields": [
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-millis"}},
        {"name": "flow", "type": ["null", "double"]},
        {"name": "price", "type": {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}},
        {"name": "motor", "type": {"type": "record", "name": "Motor", "fields": [{"name": "rpm", "type": "int"}]}},
    ],
}
ROWS = [
    {
        "time": datetime(2026, 3, 1, tzinfo=UTC) + timedelta(minutes=number),
        "flow": None if number % 17 == 5 else flow,
        "price": Decimal(int(1000 + 90 * price)) / 100 + Decimal("0.00"),
        "motor": {"rpm": int(1480 + 30 * rpm)},
    }
    for number, (flow, price, rpm) in enumerate(np.random.default_rng(0).normal(size=(120, 3)).tolist())
]


def container(codec="null", rows=ROWS):
    file = io.BytesIO()
    fastavro.writer(file, SCHEMA, rows, codec, sync_interval=500)
    return file.getvalue()


def by_apache():
    file = io.BytesIO()
    writer = avro.datafile.DataFileWriter(file, avro.io.DatumWriter(), avro.schema.parse(json.dumps(SCHEMA)), "deflate")
    for row in ROWS:
        writer.append(row)
    writer.flush()
    return file.getvalue()


@pytest.mark.parametrize("codec", ["apache", "null", "snappy", "zstandard", "bzip2", "xz"])
def test_a_container_scores_as_the_same_rows_in_json_do(command, tmp_path, codec):
    (tmp_path / "rows.avro").write_bytes(by_apache() if codec == "apache" else container(codec))
    lines = [json.dumps(row | {"time": row["time"].isoformat(), "price": float(row["price"])}) for row in ROWS]
    (tmp_path / "rows.jsonl").write_text("\n".join(lines))
    done, expected = (command("score", name, "--format", "jsonl", *MODEL) for name in ("rows.avro", "rows.jsonl"))
    assert done.records == expected.records
    assert set(done.records[-1]["probability"]) == {"flow", "price", "motor.rpm"}
    assert "read as Avro\n" in done.said


def test_a_container_can_come_through_a_pipe():
    command = [sys.executable, "-m", "csm_stream", "score", "-", "--format", "jsonl"]
    done = subprocess.run(command, input=container(rows=ROWS[:3]), capture_output=True, check=True)
    assert [json.loads(line)["index"] for line in done.stdout.splitlines()] == [0, 1, 2]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (container()[:-30], "the Avro data is damaged or cut short"),
        (container()[:50], "the Avro data is damaged or cut short"),
        (container("deflate")[:900] + bytes(40) + container("deflate")[940:], "the Avro data is damaged or cut short"),
        (container(rows=[]), "empty|no rows"),
    ],
    ids=["cut", "half_a_header", "overwritten", "no_rows"],
)
def test_a_container_that_cannot_be_read_is_named(command, tmp_path, data, cause):
    (tmp_path / "rows.avro").write_bytes(data)
    done = command("score", "rows.avro")
    assert done.status == 1
    assert re.search(f"rows.avro: .*({cause})", done.said.splitlines()[-1])


def test_the_extra_is_named_where_it_is_missing(command, tmp_path, monkeypatch):
    (tmp_path / "rows.avro").write_bytes(container())
    monkeypatch.setattr(opening, "find_spec", lambda _: None)
    assert "`tables` extra" in command("score", "rows.avro").said
