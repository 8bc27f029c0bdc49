"""One stream's rows in bounded memory.

Rows are merged into segments that double in width as the stream grows. A segment keeps extremes and counts, never
averages, so no spike is lost in it. Rows near the main incidents stay unmerged, so that zooming in on one shows real
readings, and no segment reaches across one of the longer gaps in time.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

Floats = NDArray[np.float64]
BAND = 3.0
"""Half the width of the expected band, in standard deviations."""
FLAGGED = 0.5
CONTEXT = 60
"""Rows that stay unmerged on each side of an incident's opening or closing."""
GAP = 6
"""A step in time that is this many times the steps around it is a gap. A long weekend in daily rows is not."""
LOWEST = ("low", "healthy_low", "band_low", "shift_low")
HIGHEST = ("high", "healthy_high", "band_high", "shift_high", "probability", "shift_probability", "sigmas")
COUNTS = ("read", "scored", "wrong")
WORST = ("worst_row", "worst_time", "worst_value", "worst_expected")
"""Of a segment's flagged cell with the most `sigmas`."""
FIELDS = (*LOWEST, *HIGHEST, *COUNTS, *WORST)
IN_UNITS = (*LOWEST, *HIGHEST[: len(LOWEST)], "worst_value", "worst_expected")
_HIGHEST = slice(len(LOWEST), len(LOWEST) + len(HIGHEST))
_COUNTS = slice(_HIGHEST.stop, -len(WORST))
_SIGMAS = FIELDS.index("sigmas")
_MOST_SIGMAS = 1e30
_NEIGHBOURS = 9


class Cells(NamedTuple):
    """Rows as the report needs them. Each array but `times` has a column for each channel."""

    times: NDArray[np.datetime64]
    values: Floats
    probability: Floats
    expected: Floats
    spread: Floats
    deviation: Floats
    shift_probability: Floats
    shift_deviation: Floats
    shift_expected: Floats


def milliseconds(times: NDArray[np.datetime64]) -> Floats:
    return np.where(np.isnat(times), np.nan, times.astype("datetime64[us]").astype(np.int64) / 1000)


class Trace:
    def __init__(self) -> None:
        self.rows = 0
        self.width = 1
        """The most rows in one segment."""
        self.ordered = True
        """Whether each row's time is at least a millisecond after the last, as an axis of time needs."""
        self.bounds = np.empty((4, 0))
        """Each segment's first row, last row, first time and last time."""
        self.fields = np.empty((len(FIELDS), 0, 0))
        self.waiting = 0
        self._pending: list[tuple[Floats, Floats]] = []

    @property
    def steps(self) -> Floats:
        """The milliseconds from each segment's last row to the next one's first."""
        return np.asarray(self.bounds[2, 1:] - self.bounds[3, :-1])

    @property
    def usual_step(self) -> float:
        steps = self.steps[self.steps > 0]
        return float(np.median(steps)) if len(steps) else np.nan

    def gaps(self) -> NDArray[np.intp]:
        """The segments that a gap in time follows, the longest gap first."""
        if not self.ordered or len(steps := self.steps) < 2:
            return np.empty(0, np.intp)
        found = np.flatnonzero(steps > GAP * median_filter(steps, _NEIGHBOURS, mode="mirror"))
        return found[np.argsort(-steps[found], kind="stable")]

    def add(self, start: int, cells: Cells) -> None:
        """Copy rows in. They wait until `merge`, which is cheap for each row only when it has many."""
        self._pending.append(
            (np.array([start + np.arange(len(cells.times)), milliseconds(cells.times)]), np.array(cells[1:], float))
        )
        self.waiting += len(cells.times)

    def merge(self, limit: int, landmarks: Sequence[int], final: bool = False) -> None:
        """Leave about `limit` segments. `landmarks` are the rows that deserve detail, most deserving first."""
        self._take_pending()
        first = self.bounds[0]
        if self.width == 1 and len(first) <= limit:
            return
        while self.rows > self.width * (3 * limit // 8):
            self.width *= 2
        detailed = np.zeros(len(first), bool)
        for row in landmarks[: limit // 2 // (2 * CONTEXT + 1)]:
            detailed[slice(*np.searchsorted(first, [row - CONTEXT, row + CONTEXT + 1]))] = True
        if not final:
            detailed[-CONTEXT:] = True  # The next row may open an incident.
        cuts = (np.diff(first // self.width) != 0) | detailed[1:] | detailed[:-1]
        cuts[self.gaps()[: limit // 8]] = True
        starts = np.flatnonzero(np.r_[True, cuts])
        ends = np.r_[starts[1:], len(first)] - 1
        self.bounds = np.array([row[at] for row, at in zip(self.bounds, (starts, ends, starts, ends), strict=True)])
        self.fields = _merged(self.fields, starts)

    def _take_pending(self) -> None:
        if not self._pending:
            return
        channels = self._pending[-1][1].shape[2]
        rows, times = np.hstack([place for place, _ in self._pending])
        cells = np.concatenate([_widened(cells, channels) for _, cells in self._pending], axis=1)
        steps = np.diff(np.r_[self.bounds[3, -1:], times])
        self.ordered &= bool(np.isfinite(times).all() and (steps >= 0.999).all())
        self.bounds = np.hstack([self.bounds, [rows, rows, times, times]])
        self.fields = np.concatenate([_widened(self.fields, channels), _segments(rows, times, cells)], axis=1)
        np.nan_to_num(self.fields[_COUNTS], copy=False)
        self.rows += self.waiting
        self._pending, self.waiting = [], 0


def _widened(array: Floats, channels: int) -> Floats:
    more = channels - array.shape[2]
    return np.pad(array, ((0, 0), (0, 0), (0, more)), constant_values=np.nan) if more else array


def _segments(rows: Floats, times: Floats, cells: Floats) -> Floats:
    """The `FIELDS` of segments of one row each."""
    values, probability, expected, spread, deviation, shift_probability, _, shift_expected = cells
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = expected - BAND * spread, expected + BAND * spread
    flagged = probability > FLAGGED
    scored = ~np.isnan(probability)
    wrong = scored & (flagged | (shift_probability > FLAGGED))
    healthy = np.where(wrong, np.nan, values)
    sigmas, *worst = (
        np.where(flagged, field, np.nan)
        for field in (np.fmin(abs(deviation), _MOST_SIGMAS), rows[:, None], times[:, None], values, expected)
    )
    lowest = values, healthy, low, shift_expected
    highest = values, healthy, high, shift_expected, probability, shift_probability, sigmas
    return np.array([*lowest, *highest, ~np.isnan(values), scored, wrong, *worst])


def _merged(fields: Floats, starts: NDArray[np.intp]) -> Floats:
    merged = np.full((len(FIELDS), len(starts), fields.shape[2]), np.nan)
    merged[: len(LOWEST)] = np.fmin.reduceat(fields[: len(LOWEST)], starts, axis=1)
    merged[_HIGHEST] = np.fmax.reduceat(fields[_HIGHEST], starts, axis=1)
    merged[_COUNTS] = np.add.reduceat(fields[_COUNTS], starts, axis=1)
    segment, channel = np.nonzero(fields[_SIGMAS] >= 0)
    group = np.searchsorted(starts, segment, "right") - 1
    won = fields[_SIGMAS, segment, channel] == merged[_SIGMAS, group, channel]
    _, once = np.unique((group * fields.shape[2] + channel)[won], return_index=True)
    segment, channel, group = segment[won][once], channel[won][once], group[won][once]
    merged[-len(WORST) :, group, channel] = fields[-len(WORST) :, segment, channel]
    return merged
