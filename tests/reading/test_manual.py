"""The examples and tables of docs/input.md and docs/records.md, read from the pages themselves."""

import json
import re
import shlex
from pathlib import Path

import pytest

from csm_stream.cli.main import main
from csm_stream.monitor.options import MAX_CHANNELS, Options
from csm_stream.reading import readings
from csm_stream.reading.messages.decoder import Decoder
from csm_stream.reading.numbers import Numbers
from csm_stream.reading.options import FIELDS, MAX_OPEN_ROWS, InputOptions
from csm_stream.reading.times import Times, to_datetime
from csm_stream.streams.replay import MAX_STREAMS
from tests.reading.samples import plant_csv

DOCS = Path(__file__).parents[2] / "docs"
INPUT, RECORDS = ((DOCS / name).read_text(encoding="utf-8") for name in ("input.md", "records.md"))


def table(page, heading):
    body = re.search(rf"^{re.escape(heading)}.*\n.*\n((?:\|.*\n)+)", page, re.MULTILINE)[1]
    return [[cell.strip().strip("`") for cell in line.split("|")[1:-1]] for line in body.splitlines()]


@pytest.mark.parametrize("session", re.findall(r"```console\n(.*?)```", INPUT + RECORDS, re.DOTALL), ids=len)
def test_sessions(session, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    for command, shown in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", session, re.MULTILINE):
        program, *arguments = shlex.split(command.removesuffix("2>/dev/null"))
        if program == "cat":
            Path(arguments[0]).write_text(shown, encoding="utf-8")
            continue
        main(arguments)
        out, err = capfd.readouterr()
        err = "".join(line for line in err.splitlines(keepends=True) if "compiling" not in line)
        assert (out if command.endswith("/dev/null") else err + out) == shown


def test_numbers():
    for cell, value in table(INPUT, "| cell | read as"):
        assert Numbers((), None).read(cell) == float(value)


def test_times():
    for written, meant in table(INPUT, "| written |"):
        assert f"{to_datetime(Times(None, 'UTC').read(written)):%F %T}" == meant


def test_messages():
    for message, flags, rows in table(INPUT, "| message | flags"):
        options = {flag[2:].replace("-", "_"): value for flag, value in [flags.split()]} if flags else {}
        found = []
        for reading in Decoder(InputOptions(**options), Options()).decode(message.encode()):
            cells = [f"{n}={v:g}" for n, v in zip(reading.names, reading.values, strict=True) if v == v]
            found.append(" ".join([f"{reading.stream}:"] * bool(reading.stream) + cells))
        assert "; ".join(found) == rows


def test_limits():
    assert [int(limit.replace(",", "")) for _, limit in table(INPUT, "| what | limit")] == [
        readings.MAX_MESSAGE_BYTES,
        readings.MAX_ROWS_IN_MESSAGE,
        readings.MAX_DEPTH,
        readings.MAX_FIELDS,
        MAX_CHANNELS,
        readings.MAX_NAME_LENGTH,
        MAX_STREAMS,
        MAX_OPEN_ROWS,
    ]


def test_the_record_has_the_fields_that_are_shown(tmp_path, capfd):
    shown = json.loads(re.search(r"```json\n(.*?)```", RECORDS, re.DOTALL)[1])
    (tmp_path / "plant.csv").write_text(plant_csv())
    main(["score", str(tmp_path / "plant.csv")])
    record = json.loads(capfd.readouterr().out.splitlines()[450])
    assert list(record) == list(shown)
    assert list(record["alerts"][-1]) == list(shown["alerts"][0])
    assert all(f"`{name}`" in RECORDS for name in (*record, *FIELDS, *record["alerts"][-1]))
