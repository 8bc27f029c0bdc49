"""What a stream is taken to be: its channels' natures, curves, seasons and modes, from its options or its history."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Floats
from csm_stream.monitor.alerts.stage import Lasting
from csm_stream.monitor.forecast.curves import Curves, acted_on, drivers_of, effects, fit_curves, new_curves
from csm_stream.monitor.forecast.drivers import find_drivers
from csm_stream.monitor.forecast.modes import Modes, find_modes, misfit
from csm_stream.monitor.forecast.periods import Diary, find_seasons, write_diary
from csm_stream.monitor.forecast.seasons import Period, Visit, periods_of
from csm_stream.monitor.history import History
from csm_stream.monitor.options import TRANSFORMS, Options
from csm_stream.monitor.pipeline import Stages
from csm_stream.monitor.readings.clock import When
from csm_stream.monitor.readings.natures import find_natures
from csm_stream.monitor.readings.stage import read_all
from csm_stream.monitor.readings.state import Habit, Readings, new_readings
from csm_stream.monitor.readings.transforms import ANGLE, NONE
from csm_stream.monitor.robust import spread_of, travel
from csm_stream.monitor.settings_by_channel import ChannelOptions

_BETTER = 0.05
"""New curves replace the old if they gain so much in the log density of a row."""
_EXPLAINED = 2.0
"""A channel whose seasons cut its variance by this much, in logs, switches by the clock and has no say on modes."""


class Understanding(NamedTuple):
    transforms: Floats
    seasons: dict[Period, Array]
    """The channels that take each."""
    modes: Modes
    curves: Curves


def understanding_of(stages: Stages) -> Understanding:
    forecast = stages.forecast
    seasons = dict(zip(periods_of(forecast.seasons), forecast.seasons.visits[Visit.USED] > 0, strict=True))
    return Understanding(stages.readings.habits[Habit.TRANSFORM].copy(), seasons, forecast.modes, forecast.curves)


def fresh_readings(transforms: Floats, like: Readings) -> Readings:
    """The first stage as it starts, but with the codes that the stream knows."""
    readings = new_readings(len(transforms))
    readings.habits[Habit.TRANSFORM], readings.codes[:] = transforms, like.codes
    return readings


def modelled(readings: Readings, rows: Floats, stamps: Floats) -> Floats:
    values = np.empty(rows.shape)
    read_all(readings, rows, stamps, np.full(rows.shape[1], np.nan), values)
    return values


def _better_curves(old: Curves, new: Curves, values: Floats, usable: Array, scored: Array) -> bool:
    if not (np.array_equal(old.channels, new.channels) and np.array_equal(old.drives, new.drives)):
        return True
    both = effects(new, values), effects(old, values)
    for k in np.flatnonzero(scored & acted_on(new) & (usable.sum(0) > 1)):
        losses, reach = [], 0.0
        for mean, factor in both:
            left, factor = (values - mean)[usable[:, k], k], factor[usable[:, k], k]
            left = (left - np.median(left)) / factor
            reach = reach or 2 * spread_of(left) + 1e-300
            losses.append(np.mean(1.5 * np.log1p((left / reach).clip(-1e6, 1e6) ** 2) + np.log(factor)))
        if losses[0] < losses[1] - _BETTER:
            return True
    return False


def _phases(periods: Sequence[tuple[bool, float]], stamps: Floats) -> Array | None:
    """Each row's place in the first of the seasons, in a few coarse bins, if the rows cover it twice."""
    for timed, length in periods[:1]:
        at = stamps[:, When.LOCAL if timed else When.INDEX]
        if np.ptp(at) > 2 * length:
            return np.asarray(at % length / length * min(len(at) // 6, 48)).astype(int)
    return None


def _patterned(values: Floats) -> Array:
    """The channels that are not plainly white noise. Only those can have periods or modes, which cost more to seek."""
    near, far = np.array([travel(values, lag) for lag in (1, 2)]), travel(values, len(values) * 3 // 13 + 1)
    return np.asarray(~(abs(near / far - 1).max(0) < 0.01 + 1.6 / np.sqrt(len(values))))


@np.errstate(all="ignore")
def review(
    stages: Stages,
    old: Understanding,
    history: History,
    diary: Diary,
    options: Options,
    given: ChannelOptions,
    active: Array,
    anew: bool,
) -> tuple[Understanding, Diary]:
    """Look at the `active` channels' history. What was understood stands unless the rows clearly speak against it.

    With `anew` the curves are fitted whether or not they gain.
    """
    (rows, stamps), step = history.since(0, options), history.step
    ticks = np.arange(history.oldest, history.ticks)[:, None]
    rows[(ticks < stages.readings.habits[Habit.SINCE]) | ~active] = np.nan
    readings, values, scored, free = stages.readings, rows, active & ~given.covariate, np.isnan(given.transform)
    if readings.codes[1].any() or (readings.habits[Habit.TRANSFORM] != NONE).any():
        readings = fresh_readings(np.full(len(active), NONE), stages.readings)
        values = modelled(readings, rows, stamps)
    transforms = find_natures(values, np.where(free, old.transforms, given.transform), free & active, given.covariate)
    if (transforms != NONE).any():
        readings = fresh_readings(transforms, stages.readings)
        values = modelled(readings, rows, stamps)
    curves, patterned = new_curves(np.flatnonzero(active & given.covariate), len(active)), _patterned(values)
    if not options.covariates:
        drivers = find_drivers(values, active & (transforms == NONE) & patterned, drivers_of(old.curves))
        curves = new_curves(np.unique(np.array(list(drivers.values()), np.int64)), len(active))
        curves.drives[np.searchsorted(curves.channels, list(drivers.values())), list(drivers)] = True
    if len(curves.channels):
        since = stages.evidence.row[Lasting.SINCE]
        usable = scored & (abs(values) < 1e100) & ((since < 0) | (ticks < since))
        curves = fit_curves(values, curves, usable, _phases(options.periods or list(old.seasons), stamps))
        same = (
            not anew
            and (transforms == old.transforms).all()
            and not _better_curves(old.curves, curves, values, usable, scored)
        )
        curves = old.curves if same else curves
        values = values - effects(curves, values)[0]
        patterned = _patterned(values)
    steady = scored & (transforms != ANGLE)
    patterned &= steady
    if options.periods is None:
        diary.means[:, :, (transforms != old.transforms) | ~active] = np.nan
        diary = write_diary(diary, values, stamps)
        seasons, gains = find_seasons(diary, values, stamps, step, old.seasons, steady, patterned)
        voters = patterned & (gains < _EXPLAINED)
    else:
        seasons = {Period(*period): scored for period in options.periods}
        voters = patterned & (not seasons)
    modes = find_modes(values, voters, 0.4 * readings.habits[Habit.RESOLUTION])
    if options.periods is None and len(modes.means) > 1:
        seasons = {period: used for period in seasons if (used := seasons[period] & (modes.levels[1] == 0)).any()}
    if curves is old.curves or not len(curves.channels):
        modes = modes if misfit(modes, old.modes) else old.modes
    return Understanding(transforms, dict(sorted(seasons.items())), modes, curves), diary


def differences(old: Understanding, new: Understanding) -> Array:
    """The channels that have to be rehearsed for the change."""
    changed, none = old.transforms != new.transforms, np.zeros(len(new.transforms), bool)
    for period in old.seasons.keys() | new.seasons.keys():
        changed |= old.seasons.get(period, none) != new.seasons.get(period, none)
    curves = (acted_on(old.curves) | acted_on(new.curves)) & (new.curves is not old.curves)
    modes = new.modes is not old.modes and len(new.modes.means) + len(old.modes.means) > 2
    return np.asarray(changed | curves | modes)


def _period_name(period: Period) -> int | float | str:
    if not period.timed:
        return round(period.length) if period.length % 1 == 0 else round(period.length, 2)
    units = {"w": 604_800e6, "d": 86_400e6, "h": 3600e6, "m": 60e6}
    unit = next((unit for unit, size in units.items() if period.length % size == 0), "s")
    return f"{period.length / units.get(unit, 1e6):.6g}{unit}"


def described(stages: Stages, options: Options, names: Sequence[str]) -> dict[str, Any]:
    """As `Monitor.understood` gives it."""
    found, codes = understanding_of(stages), stages.readings.habits[Habit.CODE].tolist()
    given = [season for season in options.seasons if season != "none"]
    return {
        "seasons": given or [_period_name(period) for period in found.seasons],
        "transforms": {name: TRANSFORMS[int(t)] for name, t in zip(names, found.transforms, strict=True) if t != NONE},
        "modes": len(found.modes.means),
        "drivers": {names[k]: names[j] for k, j in drivers_of(found.curves).items()},
        "codes": {name: [code] for name, code in zip(names, codes, strict=True) if code == code},
    }
