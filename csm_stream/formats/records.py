"""Scores to JSON records, and alerts to JSON events."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import orjson
from numpy.typing import NDArray

from csm_stream.formats.options import RecordOptions
from csm_stream.monitor.scores import Alert

if TYPE_CHECKING:
    from csm_stream.formats.stream import Batch

VERSION = 1
_SCALES = {"probability": 1e4, "shift_probability": 1e4, "deviation": 1e3, "shift_deviation": 1e3, "score": 1e4}
_POWERS = np.array([float(10**k) for k in range(23)])  # Those that a double holds exactly.
_STEPS = 1e3 / _POWERS[:-1]


class Encoder:
    """One line of strict JSON for each row.

    All the numbers of a batch are rounded and printed at once, and then set into a template that holds the names.
    """

    def __init__(self, options: RecordOptions) -> None:
        self.cell_fields = tuple(name for name in options.chosen if name not in ("score", "alerts"))
        self.score = "score" in options.chosen
        self.alerts = "alerts" in options.chosen

    def records(self, batch: Batch, origins: Sequence[tuple[int, int]] | None = None) -> list[bytes]:
        """`origins` has the partition and offset of each reading that was fed, by its position."""
        if not batch:
            return []
        scores, stream = batch.scores, orjson.dumps(batch.stream)
        times = [b"null" if time == b"NaT" else b'"%bZ"' % time for time in batch.times.astype("S26").tolist()]
        tails = [b',"alerts":[]' if self.alerts else b""] * len(batch)
        if self.alerts and scores.alerts:
            for row, alerts in alerts_by_row(batch).items():
                tails[row] = b',"alerts":' + orjson.dumps([alert_fields(alert) for alert in alerts])
        places = [b""] * len(batch)
        if origins is not None:
            places = [b',"partition":%d,"offset":%d' % origins[source] for source in batch.sources]
        records, start = [], 0
        for (width, warming), run in groupby(zip(batch.widths, np.isnan(scores.score).tolist(), strict=True)):
            rows = range(start, start + len(list(run)))
            start = rows.stop
            if warming:
                bodies = [b'"warming_up"'] * len(rows)
            else:
                bodies = self._bodies(batch, slice(rows.start, rows.stop), width)
            records += [
                b'{"version":%d,"stream":%b,"index":%d,"time":%b%b,"status":%b%b}'
                % (VERSION, stream, scores.start + i, times[i], places[i], body, tails[i])
                for i, body in zip(rows, bodies, strict=True)
            ]
        return records

    def _bodies(self, batch: Batch, rows: slice, width: int) -> list[bytes]:
        template, columns = _template(batch.scores.channels[:width], batch.covariates, self.cell_fields, self.score)
        numbers = self.numbers(batch, rows, columns)
        if not numbers.size:
            return [template % ()] * len(numbers)
        printed = iter(orjson.dumps(numbers.ravel(), option=orjson.OPT_SERIALIZE_NUMPY)[1:-1].split(b","))
        return [template % cells for cells in zip(*[printed] * numbers.shape[1], strict=True)]

    def numbers(self, batch: Batch, rows: slice, columns: Any) -> NDArray[np.float64]:
        """The chosen fields of some rows side by side, rounded: a block of `columns` for each, and the score last."""
        scores = batch.scores
        blocks = [(batch.values if f == "value" else getattr(scores, f))[rows, columns] for f in self.cell_fields]
        blocks.append(scores.score[rows, None] if self.score else np.empty((rows.stop - rows.start, 0)))
        exact = np.concatenate(blocks, axis=1)
        width = blocks[0].shape[1]
        scale = np.full(exact.shape, _SCALES["score"])
        for i, name in enumerate(self.cell_fields):
            if name in ("expected", "spread"):
                scale[:, i * width : (i + 1) * width] = _scale_for(scores.spread[rows, columns])
            else:
                scale[:, i * width : (i + 1) * width] = _SCALES.get(name, np.nan)
        with np.errstate(all="ignore"):
            rounded = np.rint(exact * scale) / scale + 0.0  # Adding zero turns -0.0 into 0.0.
        return np.where(np.isfinite(rounded), rounded, exact)


_SCALE_BY_STEP = np.array([np.nan, *_POWERS[-2::-1], np.nan])
_RISING_STEPS = np.array([*_STEPS[::-1], np.inf])


def _scale_for(spread: NDArray[np.float64]) -> NDArray[np.float64]:
    """The power of ten that keeps a thousandth of the spread; NaN, for all digits, if that is tiny or unknown."""
    return _SCALE_BY_STEP[_RISING_STEPS.searchsorted(spread, "right").clip(max=len(_SCALE_BY_STEP) - 1)]


@lru_cache(maxsize=1024)
def _template(
    channels: tuple[str, ...], covariates: tuple[str, ...], fields: tuple[str, ...], score: bool
) -> tuple[bytes, Any]:
    """A scored record from its status on, with a slot for each number, and the columns that fill the slots."""
    columns = [i for i, name in enumerate(channels) if name not in covariates]
    cells = b",".join(orjson.dumps(channels[i]).replace(b"%", b"%%") + b":%b" for i in columns)
    template = b'"scored"' + b"".join(b',"%b":{%b}' % (name.encode(), cells) for name in fields)
    return template + (b',"score":%b' if score else b""), np.array(columns, int) if covariates else slice(len(channels))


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
