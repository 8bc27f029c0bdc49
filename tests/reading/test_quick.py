"""Blocks that are read at once give the readings, notices and errors of the careful reader."""

import io
import os
import random
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from csm_stream.monitor.options import Options
from csm_stream.reading.files import blocks, columns, opening, source, table
from csm_stream.reading.files.blocks import TextBlock
from csm_stream.reading.files.notes import Notes
from csm_stream.reading.files.opening import InputError
from csm_stream.reading.options import FileOptions, InputOptions
from csm_stream.reading.roles import Choices
from csm_stream.reading.rows import Rows
from csm_stream.settings import SettingError
from tests.reading.test_fuzz import mutated
from tests.reading.test_tables import LAYOUTS

ROUNDS = int(os.environ.get("CSM_FUZZ_ROUNDS", "1"))


@pytest.fixture
def both(tmp_path, monkeypatch):
    """Reads in both ways, and requires one outcome. Gives the readings, and the share that came as `Rows`."""

    def outcome(choices):
        said, readings, quick = [], [], 0
        try:
            for chunk in source.read(str(tmp_path / "input"), choices, FileOptions(), Notes(said.append)):
                readings += [
                    (int(n), r._replace(values=list(r.values)))
                    for n, r in zip(chunk.lines, chunk.readings, strict=True)
                ]
                quick += len(chunk.readings) * isinstance(chunk.readings, Rows)
        except (InputError, SettingError) as error:
            return str(error), [], 0
        return repr((said, readings)), [reading for _, reading in readings], quick / len(readings)

    def read(content, timezone=None, label=None, **options):
        (tmp_path / "input").write_bytes(content if isinstance(content, bytes) else content.encode())
        choices = Choices(InputOptions(**options), Options(timezone=timezone), label)
        with monkeypatch.context() as patch:
            patch.setattr(blocks, "SMALLEST_TEXT", 10**9)
            patch.setattr(table.Table, "_is_plain", lambda *_: False)
            careful, _, none = outcome(choices)
        quick, readings, share = outcome(choices)
        assert (quick, none) == (careful, 0), content
        return readings, share

    monkeypatch.setattr(blocks, "SMALLEST_TEXT", 0)
    monkeypatch.setattr(opening, "BLOCK", 1000)
    for module in (columns, table):
        monkeypatch.setattr(module, "SAMPLE", 40)
    return read


def test_every_layout(both):
    shares = {name: both(content)[1] for name, content in LAYOUTS.items()}
    usual = (
        "clean",
        "windows line ends",
        "tabs",
        "spaces",
        "quoted decimal commas",
        "campbell",
        "hobo",
        "r",
        "single quotes",
    )
    assert {shares[name] for name in (*usual, "newest first", "calendar columns", "money and units", "bars")} == {1}
    assert 0 < shares["total"] < 1


@pytest.mark.server
def test_damaged_tables(both):
    rng, shares = random.Random(0), []
    options = [{}, {}, {"missing": "0,9,NA"}, {"stream_column": "b"}, {"label": "a"}, {"time_column": "none"}]
    for _ in range(150 * ROUNDS):
        text = rng.choice(list(LAYOUTS.values()))
        content = text[:200] + mutated(rng, text[200:])
        shares.append(both(content, rng.choice([None, "America/Chicago"]), **rng.choice(options))[1])
    assert np.mean(shares) > 0.3


def test_numbers_are_rounded_as_python_rounds_them():
    rng = random.Random(0)
    written = ["-0", "-0.0", "1.", ".5", "+1E5", "9007199254740993", "1e23", "1e999", "4.9e-324", "0" * 30 + "1", "7  "]
    for _ in range(20_000 * ROUNDS):
        value = rng.gauss(0, 1) * 10.0 ** rng.randint(-25, 25)
        written.append(rng.choice([repr(value), f"{value:.{rng.randint(0, 20)}e}", f"{value:.{rng.randint(0, 9)}f}"]))
    odd = ["1e", "e1", "-", ".", "1.2.3", "1e+", "1 2", "1_0", "--1", "1e1234", "nan", "0x1", "1" * 41]
    for mark, cells in ((".", written), (",", written), (".", written[11:])):  # The last are all fit for JSON.
        block = TextBlock("\n".join(cells + odd).replace(".", mark), 0, ";", 1)
        values, unread = block.numbers([0], [mark == ","])
        assert values[: len(cells)].tobytes() == np.array(list(map(float, cells))).tobytes()
        assert unread.ravel().tolist() == [False] * len(cells) + [True] * len(odd)


FORMS = [
    "{:%F %T}",
    "{:%FT%T.%f}Z",
    "{:%FT%H:%M}+05:30",
    "{:%m/%d/%Y %I:%M:%S %p}",
    "{:%d.%m.%Y;%H:%M}",
    "{:%d/%b/%Y:%T} -0500",
    "{0:%H:%M %d-%m-%Y}",
]


@pytest.mark.parametrize("start", [datetime(2024, 3, 30, 22), datetime(2024, 10, 26, 22)])
@pytest.mark.parametrize("form", FORMS)
def test_times_around_a_change_of_the_clocks(both, form, start):
    winter = datetime(2024, 3, 31, 1), datetime(2024, 10, 27, 1)
    moments = [start + timedelta(minutes=7 * i) for i in range(300)]
    local = [moment + timedelta(hours=1 + (winter[0] <= moment < winter[1])) for moment in moments]
    head = "date;time;unit;a\n" if ";" in form else "time;unit;a\n"
    content = head + "".join(f"{form.format(time)};{unit};0.5\n" for time in local for unit in "pq")
    readings, share = both(content, "Europe/Berlin", stream_column="unit")
    assert share == 1
    if not form.endswith(("Z", "30", "00")):
        assert [r.time for r in readings[::2]] == [moment.replace(tzinfo=UTC).timestamp() * 10**6 for moment in moments]


@pytest.mark.parametrize("form", ["{0:%F %T}", "{0:%m/%d/%y %I:%M %p}", "{1}", "{1}123", "{1}.25", "{1}123456789"])
def test_only_a_few_times_are_read_one_by_one(both, monkeypatch, form):
    calls = []
    monkeypatch.setattr(opening, "BLOCK", 2**18)
    monkeypatch.setattr(TextBlock, "texts", lambda *a: calls.append(len(found := blocks.Block.texts(*a))) or found)
    times = [(datetime(2024, 1, 13) + timedelta(minutes=i), 1705104000 + 60 * i) for i in range(2000)]
    readings, share = both("time,a\n" + "".join(f"{form.format(*time)},0.5\n" for time in times))
    assert (share, readings[-1].time // 10**6) == (1, times[-1][1])
    assert 0 < sum(calls) < 20


def test_streams_labels_gaps_and_stray_words(both):
    rng = random.Random(1)
    cells = ["1.5", "-2", "", "NULL", " 7 ", "-9999", "Err", "inf", '"3,000.5"', "2.5", "0.12345678901234567"]
    sites = ["n", " n", "", "süd", "x" * 150]
    rows = (
        (
            str(1_700_000_000 + i),
            *map(rng.choice, (sites, ["", "1", "2"], cells, cells, ["0", "1", "", "-9999", "yes"])),
        )
        for i in range(400)
    )
    content = "time,site,pump,a,b,truth\n" + "".join(",".join(row) + "\n" for row in rows)
    readings, share = both(content, label="truth", stream_column="site,pump", missing="-9999")
    assert share == 1
    assert {None, "1", "n", "n/2", "süd/1"} < {reading.stream for reading in readings}


@pytest.mark.parametrize(
    "times",
    [
        lambda seconds: pa.array(seconds * 10**9 + 999, pa.timestamp("ns", "America/Chicago")),
        lambda seconds: pa.array(seconds * 1000, pa.timestamp("ms")),
        lambda seconds: pa.array(seconds),
        lambda seconds: pa.array(np.arange(len(seconds), dtype="i4"), pa.date32()),
        lambda seconds: pa.array(seconds.astype("datetime64[s]").astype(str)),
    ],
)
def test_parquet_columns_of_every_type(both, times):
    count, rng, file = 400, np.random.default_rng(0), io.BytesIO()
    numbers, gaps = rng.normal(size=count), rng.random(count) < 0.1
    written = {
        "unit": pa.array(rng.choice(["p", "q"], count), mask=gaps).dictionary_encode(),
        "time": times(1_729_900_000 + 600 * np.arange(count)),
        "double": pa.array(numbers, mask=gaps),
        "single": pa.array(numbers.astype("f4"), mask=gaps[::-1]),
        "whole": pa.array(rng.integers(-(2**62), 2**62, count), mask=gaps),
        "decimal": [Decimal(f"{number:.3f}") for number in numbers],
        "text": [f"{number:.2f}" if number < 2 else "Err" for number in numbers],
        "nested": [[1, 2]] * count,
        "bad": gaps,
    }
    pyarrow.parquet.write_table(pa.table(written), file)
    readings, share = both(file.getvalue(), "Europe/Berlin", "bad", stream_column="unit")
    assert (share, readings[0].names) == (1, ("double", "single", "whole", "decimal", "text"))
    assert [reading.label for reading in readings] == gaps.tolist()
