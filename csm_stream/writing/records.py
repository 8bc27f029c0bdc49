"""Scores to JSON records, and alerts to JSON events."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import groupby, repeat
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson
from numpy.typing import NDArray

from csm_stream.monitor.scores import Alert
from csm_stream.reading.options import RecordOptions

if TYPE_CHECKING:
    from csm_stream.streams.stream import Batch

VERSION = 1
_SCALES = {"probability": 1e4, "shift_probability": 1e4, "deviation": 1e3, "shift_deviation": 1e3, "score": 1e4}
_IN_UNITS = ("expected", "spread", "shift_expected", "cleaned")
# Values in the input's units keep a thousandth of the spread, or all their digits (NaN) if it is tiny or unknown.
_SPREADS = np.array([*(1e3 / 10**k for k in range(21, -1, -1)), np.inf])
_SCALE_BY_SPREAD = np.array([np.nan, *(float(10**k) for k in range(21, -1, -1)), np.nan])


class Encoder:
    """One line of strict JSON for each row.

    A batch's numbers are rounded and printed at once. Each row of that text then serves as a template, with a slot
    before each number for its name, so that no Python object is made for a single number.
    """

    def __init__(self, options: RecordOptions) -> None:
        self.cell_fields = tuple(name for name in options.chosen if name not in ("score", "alerts"))
        self.score = "score" in options.chosen
        self.alerts = "alerts" in options.chosen

    def records(self, batch: Batch, origins: Sequence[tuple[int, int]] | None = None) -> list[bytes]:
        """`origins` has the partition and offset of each reading that was fed, by its position."""
        count, scores = len(batch), batch.scores
        tails = [b',"alerts":[]' if self.alerts else b""] * count
        if self.alerts and scores.alerts:
            for row, alerts in alerts_by_row(batch).items():
                tails[row] = b',"alerts":' + orjson.dumps([alert_fields(alert) for alert in alerts])
        if batch.commands:
            tails[0] += b',"commands":' + orjson.dumps([command._asdict() for command in batch.commands])
        places = [b""] * count
        if origins is not None:
            places = [b',"partition":%d,"offset":%d' % origins[source] for source in batch.sources]
        bodies: list[bytes] = []
        for (width, warming), run in groupby(zip(batch.widths, np.isnan(scores.score).tolist(), strict=True)):
            rows = slice(len(bodies), len(bodies) + len(list(run)))
            bodies += [b'"warming_up"'] * (rows.stop - rows.start) if warming else self._bodies(batch, rows, width)
        head = b'{"version":%d,"stream":%b' % (VERSION, orjson.dumps(batch.stream))
        times = [b"null" if time == b"NaT" else b'"%bZ"' % time for time in batch.times.astype("S26").tolist()]
        return [
            b'%b,"index":%d,"time":%b%b,"status":%b%b}' % parts
            for parts in zip(repeat(head), range(scores.start, scores.start + count), times, places, bodies, tails)
        ]

    def _bodies(self, batch: Batch, rows: slice, width: int) -> list[bytes]:
        """Scored records from their status on."""
        between, columns = _between(batch.scores.channels[:width], batch.covariates, self.cell_fields, self.score)
        numbers = self.numbers(batch, rows, columns)
        if not numbers.size:
            return [between[0]] * len(numbers)
        text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[2:-2].replace(b",", b"%b")
        return [(b"%b" + row + b"%b") % between for row in text.split(b"]%b[")]

    def by_channel(self, batch: Batch, places: Mapping[str, int]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The chosen fields in a block of columns for each of the `places`; and the score, as one column or none."""
        own = {i: places[n] for i, n in enumerate(batch.scores.channels) if n in places and n not in batch.covariates}
        count, fields = len(batch), len(self.cell_fields)
        numbers, score = np.hsplit(self.numbers(batch, slice(0, count), list(own)), [fields * len(own)])
        cells = np.full((count, len(places), fields), np.nan)
        cells[:, list(own.values())] = numbers.reshape(count, fields, len(own)).transpose(0, 2, 1)
        return cells.reshape(count, -1), score

    def numbers(self, batch: Batch, rows: slice, columns: Any) -> NDArray[np.float64]:
        """The chosen fields of some rows side by side, rounded: a block of `columns` for each, and the score last."""
        scores = batch.scores
        spread = scores.spread[rows, columns]
        count, width = spread.shape
        exact = np.empty((count, width * len(self.cell_fields) + self.score))
        scale = np.empty_like(exact)
        scale[:] = _scales(self.cell_fields, width, self.score)
        for i, name in enumerate(self.cell_fields):
            block = slice(i * width, (i + 1) * width)
            exact[:, block] = (batch.values if name == "value" else getattr(scores, name))[rows, columns]
            if name in _IN_UNITS:
                scale[:, block] = _SCALE_BY_SPREAD[_SPREADS.searchsorted(spread, "right")]
            if name == "cleaned":  # A reading that stands keeps all its digits.
                scale[:, block][exact[:, block] == batch.values[rows, columns]] = np.nan
        if self.score:
            exact[:, -1] = scores.score[rows]
        with np.errstate(all="ignore"):
            rounded = np.rint(exact * scale) / scale + 0.0  # Adding zero turns -0.0 into 0.0.
        np.copyto(exact, rounded, where=np.isfinite(rounded))
        return exact


@lru_cache(maxsize=256)
def _scales(fields: tuple[str, ...], width: int, score: bool) -> NDArray[np.float64]:
    return np.array([_SCALES.get(name, np.nan) for name in fields for _ in range(width)] + [_SCALES["score"]] * score)


@lru_cache(maxsize=1024)
def _between(
    channels: tuple[str, ...], covariates: tuple[str, ...], fields: tuple[str, ...], score: bool
) -> tuple[tuple[bytes, ...], Any]:
    """The text before, between and after the numbers of a scored record, and the columns that they come from."""
    columns = [i for i, name in enumerate(channels) if name not in covariates]
    cells = b",".join(orjson.dumps(channels[i]) + b":\0" for i in columns)  # JSON text never holds a raw NUL.
    text = b'"scored"' + b"".join(b',"%b":{%b}' % (name.encode(), cells) for name in fields) + b',"score":\0' * score
    return tuple(text.split(b"\0")), np.array(columns, int) if covariates else slice(len(channels))


def alerts_by_row(batch: Batch) -> dict[int, list[Alert]]:
    found: dict[int, list[Alert]] = {}
    for alert in batch.scores.alerts:
        found.setdefault(alert.index - batch.scores.start, []).append(alert)
    return found


def alert_fields(alert: Alert) -> dict[str, Any]:
    return {name: getattr(alert, name) for name in Alert.__slots__}


def alert_events(batch: Batch) -> list[tuple[int, bytes]]:
    """Each alert of a batch as a message of its own, after the number of its row in the batch."""
    events = []
    for alert in batch.scores.alerts:
        row = alert.index - batch.scores.start
        time = None if np.isnat(batch.times[row]) else f"{batch.times[row]}Z"
        head = {"version": VERSION, "stream": batch.stream, "time": time}
        events.append((row, orjson.dumps(head | alert_fields(alert))))
    return events
