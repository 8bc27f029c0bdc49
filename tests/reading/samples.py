"""Small inputs, and short ways to read them."""

from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from csm_stream.monitor.options import Options
from csm_stream.reading.options import FileOptions, InputOptions
from csm_stream.streams.matrix import read_matrix

START = datetime(2024, 3, 11, 6)


class Read(NamedTuple):
    names: list
    times: list
    values: np.ndarray
    said: str


def read(folder, content, timezone=None, covariates=None, **options):
    path = folder / "input"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    file = FileOptions(**{key: options.pop(key, None) for key in ("delimiter", "encoding", "sheet", "header_line")})
    said = []
    monitor = Options(timezone=timezone, covariates=covariates)
    names, times, values = read_matrix(str(path), InputOptions(**options), file, monitor, said.append)
    return Read(names, times.tolist(), values, "\n".join(said))


def hours(count, start=START):
    return [start + timedelta(hours=i) for i in range(count)]


def readings(count=80):
    """Two channels: one around zero, and one on both sides of a thousand."""
    return np.random.default_rng(0).normal([0, 1000], [5, 300], (count, 2)).round(2)


def plant(count=500, spike_at=450):
    """Three correlated channels, with a gross fault in the second."""
    rng = np.random.default_rng(1)
    rows = (rng.normal(size=(count, 1)) + 0.4 * rng.normal(size=(count, 3)) + [10, 20, 30]).round(3)
    rows[spike_at, 1] += 25
    return rows


def plant_csv(count=500, spike_at=450):
    rows = zip(hours(count), plant(count, spike_at).tolist(), strict=True)
    return "time,a,b,c\n" + "".join(f"{time},{a},{b},{c}\n" for time, (a, b, c) in rows)
