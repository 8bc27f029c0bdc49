"""Counters as rates. The monitor may find a counter late, so rates are kept while any channel could be one."""

from __future__ import annotations

import numpy as np

from csm_stream.report.trace import FLAGGED, Cells, Floats, milliseconds

_FALLS_ALLOWED = 20
_SHARE_OF_FALLS = 0.2
"""A counter falls only when it is reset; any other reading falls about as often as it rises."""
_MINUTE, _HOUR, _DAY = 60, 3600, 86400


class Rates:
    """A stream's rows, with each reading and each expected value as its rise a second, or a row if there is no time."""

    def __init__(self) -> None:
        self._last = np.empty((2, 0))
        """Each channel's last reading, and when it came."""
        self._moves = np.empty((2, 0))
        """How often each channel has risen, and fallen."""

    @property
    def possible(self) -> bool:
        rises, falls = self._moves
        return bool(((falls <= _FALLS_ALLOWED) & (rises > 0) | (falls <= _SHARE_OF_FALLS * rises)).any())

    @np.errstate(all="ignore")
    def of(self, start: int, cells: Cells) -> Cells:
        count, channels = cells.values.shape
        joining = ((0, 0), (0, channels - self._last.shape[1]))
        last, self._moves = np.pad(self._last, joining, constant_values=np.nan), np.pad(self._moves, joining)
        seconds = milliseconds(cells.times) / 1000
        clock = np.where(np.isnan(seconds), start + np.arange(count), seconds)
        readings = np.vstack([last[0], cells.values])
        moments = np.vstack([last[1], np.broadcast_to(clock[:, None], (count, channels))])
        latest = np.maximum.accumulate(np.isfinite(readings) * np.arange(count + 1)[:, None])
        before, then = (np.take_along_axis(array, latest, 0) for array in (readings, moments))
        self._last = np.array([before[-1], then[-1]])
        rise, span = cells.values - before[:-1], clock[:, None] - then[:-1]
        self._moves += [(rise > 0).sum(0), (rise < 0).sum(0)]
        # A fall that the monitor let pass is a reset, which has no rate.
        span[(span <= 0) | ((rise < 0) & ~(cells.probability > FLAGGED))] = np.nan

        def rate(level: Floats) -> Floats:
            return np.asarray((level - before[:-1]) / span)

        return cells._replace(
            values=rate(cells.values),
            expected=rate(cells.expected),
            spread=cells.spread / span,
            shift_expected=rate(cells.shift_expected),
        )


def rate_unit(step: float) -> tuple[str, int]:
    """The period in which people state the rate of rows so many milliseconds apart, and its seconds."""
    if np.isnan(step):
        return "row", 1
    return ("second", 1) if step < 1000 * _MINUTE else ("hour", _HOUR) if step < 1000 * _DAY else ("day", _DAY)
