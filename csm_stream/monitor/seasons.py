"""Seasons: a profile of what each phase of the period has read, which both views take as a regressor.

A profile has one bin for each row of the period, so it can follow sharp edges, and it outlasts the window. A row
sees it as it stood before that row's period, so residuals in the window are as large as those to come.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from csm_stream.model.compiling import Array, Floats, Record, kernel
from csm_stream.monitor.options import Options
from csm_stream.monitor.state import NO_TIME, SEASON, Memory
from csm_stream.settings import duration

_CYCLES = 16
"""A profile's memory, in periods."""
_FAR = 5.0
"""In mean absolute errors: four standard deviations."""
_NUDGE = 0.4
"""A season's offset, in rows."""
_QUARTER_HOUR = 900_000_000
_WEEK = 604_800_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def periods(options: Options) -> list[tuple[int, bool]]:
    """Each season's length, in rows or microseconds, and whether it is in time; the shortest of each sort first."""
    found = {(round(duration(s) * 1e6), True) if isinstance(s, str) else (s, False) for s in options.seasons}
    return sorted(found, key=lambda period: period[::-1])


@lru_cache(maxsize=4096)
def _zone_offset(zone: str, quarter_hour: int) -> int:
    moment = _EPOCH + timedelta(minutes=15 * min(max(quarter_hour, -(10**7)), 10**8))
    return (moment.astimezone(ZoneInfo(zone)).utcoffset() or timedelta()) // timedelta(microseconds=1)


def phases(lengths: list[tuple[int, bool]], zone: str, start: int, times: Array) -> Floats:
    """Where in each period the rows fall. Periods in time follow the zone's wall clock."""
    result = np.empty((len(times), len(lengths)))
    local = times
    if lengths and lengths[-1][1]:
        if (times == NO_TIME).any():
            raise ValueError(f"seasons in time need a time on every row, and row {start + times.argmin()} has none")
        if zone != "UTC":
            quarters, where = np.unique(times // _QUARTER_HOUR, return_inverse=True)
            local = times + np.array([_zone_offset(zone, quarter) for quarter in quarters.tolist()], np.int64)[where]
    for j, (length, timed) in enumerate(lengths):
        result[:, j] = (local if timed else np.arange(start, start + len(times))) % length / length
    return result


def lay_out(lengths: list[tuple[int, bool]], seen: Floats) -> Array:
    """Give each season its bins, from the phases of the warm-up's rows."""
    seasons = np.zeros(len(lengths), SEASON)
    for j, (length, timed) in enumerate(lengths):
        steps = np.diff(seen[:, j]) % 1
        rows = float(length) if not timed else 1 / np.median(steps[steps > 0]) if steps.any() else 2.0
        # At most a bin for five minutes of a week, or for a minute of a day.
        bins = min(max(round(rows), 2), 1440 if timed and length % _WEEK else 2016)
        nested = j > 0 and lengths[j - 1][1] == timed and length % lengths[j - 1][0] == 0
        seasons[j] = bins, seasons["bins"].sum(), _NUDGE / rows, 2 * rows > len(seen), nested
    return seasons


def trusted_profiles(memory: Memory, members: Array) -> Iterator[Array]:
    """For each season, the members whose profile is taken at its word: it is long, and stands well out of the noise.

    A fit cannot be left to find this out. The window may hold only a flat stretch of a long period, and an edge that
    has not been learned is an outlier, which teaches nothing.
    """
    for j, season in enumerate(memory.seasons):
        profile, visits = memory.profiles[members, season["start"] :][:, : season["bins"]], memory.visits[members, j]
        weights = (profile["count"] > 0) / np.maximum((profile["count"] > 0).sum(1, keepdims=True), 1)
        distances = abs(profile["mean"] - (weights * profile["mean"]).sum(1, keepdims=True))
        noise = np.where(visits["errors"] >= 8, visits["error"], np.sqrt(memory.channels["variances"][members, -1]))
        yield ((weights * distances).sum(1) > 2 * noise) & season["long"]


@kernel
def _close_visit(visit: Record, profile: Array, season: Record, shifted: bool) -> None:
    """Fold a finished visit into its bin. A far visit counts only if the last one there agrees with it.

    Under a shift alert a near one does not count at all, or the fault's edges would come back each period.
    """
    value, entry = visit["total"] / visit["count"], profile[visit["bin"]]
    error, weight = value - entry["mean"], 1 / min(entry["count"] + 1, _CYCLES)
    if not entry["count"]:
        entry["mean"], entry["count"] = value, 1
    elif abs(error) <= _FAR * visit["error"] or visit["errors"] < 8:
        if not shifted:
            entry["mean"] += weight * error
            entry["count"] = min(entry["count"] + 1, _CYCLES)
        visit["level"] += error / season["bins"]
        visit["streak"] = 0.0
    else:
        visit["streak"] = (visit["streak"] if visit["streak"] * error > 0 else 0.0) + math.copysign(1.0, error)
        if abs(visit["streak"]) > max(0.6 * season["bins"], 2):
            # Most of a period has moved one way: that is a new level, and no new pattern.
            visit["level"] += error
            value, visit["streak"] = entry["mean"], 0.0
        elif abs(value - entry["last"]) < 0.5 * abs(error):
            entry["mean"], entry["count"] = (value + entry["last"]) / 2, 2
    if weight < 1:
        visit["errors"] += 1
        size = abs(error) if visit["errors"] <= 8 else min(abs(error), _FAR * visit["error"] + 0.01)
        visit["error"] += (size - visit["error"]) / min(visit["errors"], 200)
    entry["last"] = value


@kernel
def look_up(out: Floats, visits: Array, profile: Array, seasons: Array, phase: Floats, shifted: bool) -> bool:
    """Each season's value at this row; return whether the shortest one has seen this phase."""
    known = True
    for j in range(len(seasons)):
        season, visit = seasons[j], visits[j]
        at = season["start"] + int((phase[j] + season["offset"]) * season["bins"]) % season["bins"]
        if at != visit["bin"] and visit["count"]:
            _close_visit(visit, profile, season, shifted)
            visit["total"] = visit["count"] = 0.0
        visit["bin"] = at
        if profile[at]["count"]:
            out[j] = profile[at]["mean"]
            visit["power"] += (out[j] ** 2 - visit["power"]) / min(visit["errors"] + 1, season["bins"])
        else:
            out[j] = out[j - 1] if season["nested"] else 0.0
            known = known and season["nested"]
    return known


@kernel
def rows_since_stand_in(seasons: Array, index: int) -> float:
    """Rows since a shorter season last stood in for a longer one; infinite if none has, or if one still does."""
    since = math.inf
    for season in seasons:
        if season["nested"] and index > _NUDGE / season["offset"]:
            since = min(since, index - _NUDGE / season["offset"])
    return since


@kernel
def learn(visits: Array, seasons: Array, said: Floats, value: float) -> None:
    """A season that is a multiple of the one before learns the whole pattern; any other learns what is left."""
    for j in range(len(seasons)):
        if j and not seasons[j]["nested"]:
            value -= said[j - 1]
        visits[j]["total"] += min(max(value - visits[j]["level"], -1e12), 1e12)
        visits[j]["count"] += 1
