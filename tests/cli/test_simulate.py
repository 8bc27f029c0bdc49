import csv
import io
import json
import subprocess
import sys
import time
from datetime import datetime

import numpy as np
import pytest

from csm_stream.cli.main import main
from csm_stream.samples.plant import Plant


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_csv_and_json_hold_the_plants_rows(tmp_path, capsys):
    plant = Plant(seed=3)
    expected = plant.read(3000).values
    assert main(["simulate", "--seed", "3"]) == main(["simulate", "--seed", "3", "-o", str(tmp_path / "a.jsonl")]) == 0
    as_json = [json.loads(line) for line in (tmp_path / "a.jsonl").read_text().splitlines()]
    for rows in (table(capsys.readouterr().out), as_json):
        np.testing.assert_array_equal(
            [[float(row[name] or "nan") for name in plant.channels] for row in rows], expected
        )
        assert rows[288]["time"] == "2026-01-06T00:00:00Z"


def test_labels_mark_the_listed_faults_of_every_stream(tmp_path, capsys):
    main(["simulate", "--streams", "3", "--labels", "fault", "--fault-list", str(tmp_path / "faults.csv")])
    rows, faults = table(capsys.readouterr().out), table((tmp_path / "faults.csv").read_text())
    listed = {(f["stream"], int(f["row"]) + k) for f in faults for k in range(int(f["length"]))}
    assert {(row["stream"], n // 3) for n, row in enumerate(rows) if row["fault"] == "1"} == listed
    assert {fault["stream"] for fault in faults} == {"plant-1", "plant-2", "plant-3"}
    assert all(rows[3 * int(fault["row"])]["time"] == fault["time"] for fault in faults)


def test_a_chosen_fault_replaces_the_drawn_ones(capsys):
    main(["simulate", "--fault", "missing:level:10:5"])
    out, err = capsys.readouterr()
    assert [n for n, row in enumerate(table(out)) if not row["level"]] == [10, 11, 12, 13, 14]
    assert err == "csm-stream: planted in plant-1: missing of level, rows 10 to 14\n"


def test_paced_rows_never_come_before_their_time_and_a_closed_pipe_ends_them():
    command = [sys.executable, "-m", "csm_stream", "simulate", "--rows", "0", "--rate", "20", "--backfill", "500"]
    with subprocess.Popen([*command, "--format", "jsonl"], stdout=subprocess.PIPE) as process:
        started, stamps = time.time(), []
        for _ in range(510):
            stamps.append(datetime.fromisoformat(json.loads(process.stdout.readline())["time"]).timestamp())
            assert stamps[-1] <= time.time() + 0.01
        process.stdout.close()
        assert process.wait(60) == 0
    assert stamps[500] >= started
    np.testing.assert_allclose(np.diff(stamps), 0.05, atol=0.002)


def test_a_topic_gets_the_rows_of_a_file_keyed_by_stream(cluster, capsys):
    topic, common = cluster.topic("simulated", 2), ["simulate", "--rows", "50", "--streams", "3"]
    assert main([*common, "--brokers", cluster.brokers, "--topic", topic]) == main([*common, "--format", "jsonl"]) == 0
    sent = [json.loads(message.value) | {"stream": message.key.decode()} for message in cluster.read(topic, 150)]
    written = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert sorted(sent, key=lambda row: (row["time"], row["stream"])) == written


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--fault spike:colour:5", "no channel 'colour'"),
        ("--fault spike:flow:3000", "needs more than --rows 3000"),
        ("--rows 0 -o never.csv", "never ends"),
        ("--backfill 5", "needs --rate"),
        ("--labels flow", "already a column 'flow'"),
        ("--topic t -o a.csv", "neither -o"),
        ("--topic t", "--brokers"),
        ("--brokers 127.0.0.1:9092", "needs --topic"),
        ("-o a.csv --fault-list a.csv", "would overwrite"),
    ],
)
def test_wrong_usage_names_its_cause(arguments, cause, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["simulate", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
