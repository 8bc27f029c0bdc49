"""Make channels' state anew by going through their history, as if the monitor had understood them from the start.

This is the one way in which a channel starts, takes up a season, a mode or a changed option, accepts a new normal, or
comes over from an older format. The first third of the rows is gone through several times, scoring and fitting in turn.
The rest passes once, as it would have live, and the result replaces those channels' columns in the running state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Floats
from csm_stream.model.gibbs import MISSING
from csm_stream.monitor.alerts.stage import Lasting, new_evidence, new_ledger
from csm_stream.monitor.forecast.curves import unscored
from csm_stream.monitor.forecast.seasons import Bin, Season, Seasons, Visit, bins_of, lay_out, new_seasons, periods_of
from csm_stream.monitor.forecast.stage import Origin, departures
from csm_stream.monitor.history import History
from csm_stream.monitor.options import Options
from csm_stream.monitor.pipeline import Stages, new_results
from csm_stream.monitor.readings.clock import When
from csm_stream.monitor.readings.state import Habit, rewind
from csm_stream.monitor.readings.transforms import ANGLE, CIRCLE
from csm_stream.monitor.review import Understanding, fresh_readings, modelled
from csm_stream.monitor.robust import median, spread_of
from csm_stream.monitor.runner import NEVER, Runner, new_stages
from csm_stream.monitor.tables import clip, copy_channels, move_into
from csm_stream.monitor.views.catalogue import LEVELS, RECENT, VIEWS
from csm_stream.monitor.views.models import Fit, grafted
from csm_stream.monitor.views.stage import Mean
from csm_stream.monitor.views.windows import span

FEWEST_READINGS = 10
_ENOUGH_PERIODS = 8
"""With so many in the rows, a season is learned again in place of being kept."""
_ROUNDS = 3
_SWEEPS = 3
_NO_CHANNELS = (
    "readings.codes",
    "forecast.curves",
    "forecast.modes",
    "forecast.seasons",
    "views.models",
    "views.windows.rings",
    "ledger",
)
"""The parts of the state that are not simply a column for each channel."""


class Profiles(NamedTuple):
    """Seasons that have seen more than the history holds, with the units that they are in and their channels."""

    seasons: Seasons
    units: Floats
    valid: Array


def _layout(understanding: Understanding, live: Seasons, step: float) -> Floats:
    """A period that the stream already has keeps its bins."""
    layout, known = lay_out(list(understanding.seasons), step), periods_of(live)
    for j, period in enumerate(understanding.seasons):
        if period in known:
            layout[[Season.ROWS, Season.BINS], j] = live.layout[[Season.ROWS, Season.BINS], known.index(period)]
    layout[Season.START] = np.cumsum(layout[Season.BINS]) - layout[Season.BINS]
    return layout


def _copy_seasons(target: Seasons, source: Seasons, chosen: Array) -> None:
    known = periods_of(source)
    for j, period in enumerate(periods_of(target)):
        if period in known:
            bins_of(target, j)[..., chosen] = bins_of(source, known.index(period))[..., chosen]
            target.visits[:, j, chosen] = source.visits[:, known.index(period), chosen]


class _Rehearsal:
    def __init__(
        self,
        live: Stages,
        understanding: Understanding,
        history: History,
        since: int,
        chosen: Array,
        options: Options,
        profiles: Profiles | None,
    ) -> None:
        self._rows, self._stamps = history.since(since, options)
        self._first, self._options, p = history.ticks - len(self._rows), options, len(chosen)
        self._rows[self._first + np.arange(len(self._rows))[:, None] < live.readings.habits[Habit.SINCE]] = np.nan
        readings = fresh_readings(understanding.transforms, live.readings)
        values = modelled(readings, self._rows, self._stamps)
        layout = _layout(understanding, live.forecast.seasons, history.step)
        if len(self._rows) > _ENOUGH_PERIODS * layout[Season.ROWS].max(initial=0):
            profiles = None
        # A profile's first period teaches the views nothing, if there are enough rows to do without it.
        at = self._stamps[:, When.LOCAL], self._stamps[:, When.INDEX]
        cycles = [
            int((at[not timed] < at[not timed][0] + length).sum())
            for timed, length in understanding.seasons
            if not profiles
        ]
        self._primed = max(
            (rows for rows in cycles if rows + min(options.warmup, len(self._rows)) // 3 < len(self._rows)), default=0
        )
        self._settled = (
            self._primed + max(options.warmup, (len(self._rows) - self._primed) // 3) if options.refit_every else NEVER
        )
        # A fault that is under way must not become the baseline.
        onsets = live.evidence.row[Lasting.SINCE][chosen] - self._first
        self._settled = int(min(self._settled, len(self._rows), *onsets[onsets > self._primed + options.warmup // 3]))
        enough = (abs(values[self._primed : self._settled]) < 1e100).sum(0) >= FEWEST_READINGS
        wanted = chosen | np.isin(np.arange(p), live.views.models.members)
        members = np.flatnonzero(wanted & (enough | chosen) & ~np.isin(np.arange(p), unscored(understanding.curves)))
        stages = new_stages(options, p, members, layout, understanding.modes, understanding.curves)
        stages.ledger.rules[:] = live.ledger.rules
        self.runner = Runner(
            stages._replace(readings=fresh_readings(understanding.transforms, readings)),
            options,
            self._first + self._primed,
        )
        # The best explanation of each row is all that the fits need.
        self.runner.engine = self.runner.engine._replace(work=0, sweeps=0)
        self._used = np.array(list(understanding.seasons.values())).reshape(-1, p)
        self._levels, self._variances = self._set_units(values[: self._settled].copy(), understanding.transforms)
        # The channels that stay as they are keep their units, so that the two sets of models can be joined.
        staying, origins = live.views.models.members[~chosen[live.views.models.members]], stages.forecast.origins
        ratio = origins[Origin.UNIT, staying] / live.forecast.origins[Origin.UNIT, staying]
        moved = (origins[Origin.CENTRE] - live.forecast.origins[Origin.CENTRE]) / live.forecast.origins[Origin.UNIT]
        self._levels[staying], self._variances[staying] = (
            self._levels[staying] * ratio + moved[staying],
            self._variances[staying] * ratio**2,
        )
        origins[: Origin.LAST, staying] = live.forecast.origins[: Origin.LAST, staying]
        self._results, self._profiles = new_results(len(self._rows), p), profiles

    def _set_units(self, values: Floats, transforms: Floats) -> tuple[Floats, Floats]:
        """Fix each channel's centre and unit; return its level at the start and the variance of its steps."""
        forecast = self.runner.stages.forecast
        origins, levels, variances = forecast.origins, np.zeros(len(transforms)), np.ones(len(transforms))
        bare = values.copy()
        departures(forecast, bare)
        for k in self.runner.members:
            if len(x := bare[abs(bare[:, k]) < 1e300, k]):
                turned = np.exp(2j * np.pi * x / CIRCLE).mean()
                origins[Origin.CENTRE, k] = (
                    np.angle(turned) * CIRCLE / (2 * np.pi) if transforms[k] == ANGLE else median(x)
                )
        if len(forecast.modes.means) > 1 or len(forecast.curves.channels):
            self._centre_context(values)
        departures(forecast, values)
        for k in self.runner.members:
            x, centre = values[abs(values[:, k]) < 1e300, k], abs(origins[Origin.CENTRE, k])
            # A constant gives no scale, so any change beyond rounding is news.
            unit = origins[Origin.UNIT, k] = max(spread_of(x) or 1e-6 * (centre or 1.0), 1e-13 * centre, 1e-300)
            steps = np.diff(x)
            levels[k] = clip(median(x[:9]) / unit, 1e6) if len(x) else 0.0
            variances[k] = min((spread_of(steps[steps != 0]) or unit) / unit, 1e6) ** 2
        return levels, variances

    def _centre_context(self, values: Floats) -> None:
        """Where the context scales the noise, the centre has to be taken before that, by a weighted median."""
        forecast = self.runner.stages.forecast
        centres, at_zero, at_one = forecast.origins[Origin.CENTRE], values.copy(), values.copy()
        for centre, target in ((0.0, at_zero), (1.0, at_one)):
            centres[:] = centre
            departures(forecast, target)
        for k in self.runner.members:
            known = abs(at_zero[:, k]) < 1e12
            weights = (at_zero - at_one)[known, k]
            centres[k] = (
                np.quantile(at_zero[known, k] / weights, 0.5, weights=weights, method="inverted_cdf")
                if known.any()
                else 0.0
            )

    def _rewind(self) -> None:
        stages = self.runner.stages
        forecast, lags, p = stages.forecast, stages.forecast.lags, len(self._levels)
        rewind(stages.readings)
        lags.tracks[:], lags.sums[:], lags.past[:], lags.variances[:] = 0, 0, self._levels, self._variances
        forecast.origins[Origin.LAST] = np.nan
        move_into(forecast.seasons, new_seasons(forecast.seasons.layout, p))
        if self._profiles:
            seasons, units, valid = self._profiles
            _copy_seasons(forecast.seasons, seasons, valid)
            forecast.seasons.bins[: Bin.COUNT] *= units / forecast.origins[Origin.UNIT]
            forecast.seasons.visits[Visit.ERROR] *= units / forecast.origins[Origin.UNIT]
            forecast.seasons.visits[Visit.POWER] *= (units / forecast.origins[Origin.UNIT]) ** 2
            forecast.seasons.visits[Visit.FROZEN] = forecast.seasons.visits[Visit.USED]
            forecast.seasons.visits[[Visit.TOTAL, Visit.COUNT, Visit.NOISE, Visit.NEWS, Visit.RIPE]] = 0
        forecast.seasons.visits[Visit.USED] = self._used

    def _forget_views(self) -> None:
        stages, p = self.runner.stages, len(self._levels)
        stages.views.windows.states[:], stages.views.means[:], stages.views.counts[:], stages.views.verdicts[:] = (
            MISSING,
            0,
            0,
            0,
        )
        move_into(stages.evidence, new_evidence(p))
        move_into(stages.ledger[:3], new_ledger(p)[:3])

    def _play(self, first: int, stop: int) -> None:
        while first < stop:
            first = self.runner.run(self._rows[:stop], self._stamps, self._results, first, self._first + first, NEVER)[
                0
            ]

    def go_through(self) -> None:
        runner, settled, done = self.runner, self._first + self._settled, self._settled
        runner.make_room(self._first + len(self._rows))
        for turn in range(_ROUNDS + 1):
            self._rewind()
            self._play(0, self._primed)
            self._forget_views()
            self._play(self._primed, done)
            if turn < _ROUNDS:
                runner.fit(settled, settled, list(range(VIEWS)), _SWEEPS, turn < 2)
                scale = runner.stages.views.models.fits[Fit.FITTED_SD, RECENT] ** 2
                self._variances = runner.stages.forecast.lags.variances[2] * scale.clip(0.01, 1)
        while done < len(self._rows):
            stop = runner.next_refit(self._first + done) - self._first
            self._play(done, min(stop, len(self._rows)))
            if (done := stop) <= len(self._rows):
                runner.refit(self._first + done)
        seasons = runner.stages.forecast.seasons
        frozen = seasons.visits[Visit.FROZEN] > 0
        seasons.visits[Visit.LEVEL] = np.where(frozen, runner.stages.forecast.lags.past[0], seasons.visits[Visit.LEVEL])
        seasons.visits[Visit.FROZEN] = 0


def _spliced(live: Stages, fresh: Stages, chosen: Array) -> Stages:
    """`fresh`, with the ledger of `live` and with its columns for the channels that were not chosen."""
    kept, old, new = ~chosen, live.views.models, fresh.views.models
    staying = old.members[kept[old.members]]
    habits, offsets = fresh.readings.habits, (live.views.means - fresh.views.means)[Mean.VALUE, LEVELS[-1]]
    habits[Habit.PAUSED], habits[Habit.SINCE] = live.readings.habits[Habit.PAUSED], live.readings.habits[Habit.SINCE]
    habits[Habit.CODE] = np.where(np.isnan(habits[Habit.CODE]), live.readings.habits[Habit.CODE], habits[Habit.CODE])
    if len(staying):
        copy_channels(fresh, live, kept, _NO_CHANNELS)
    else:
        copy_channels(fresh.readings, live.readings, kept)
    _copy_seasons(fresh.forecast.seasons, live.forecast.seasons, kept & bool(len(staying)))
    models = grafted(old, new, staying, new.members[chosen[new.members]], offsets)
    return fresh._replace(views=fresh.views._replace(models=models), ledger=live.ledger)


@np.errstate(all="ignore")
def rehearse(
    live: Runner,
    understanding: Understanding,
    history: History,
    since: int,
    chosen: Array,
    options: Options,
    profiles: Profiles | None,
) -> Runner:
    """The stream with the `chosen` channels made anew from their rows since a tick. Raises `FloatingPointError`."""
    rehearsal = _Rehearsal(live.stages, understanding, history, since, chosen, options, profiles)
    rehearsal.go_through()
    fresh, staying = rehearsal.runner, len(live.members[~chosen[live.members]]) > 0
    if staying:
        room = max(span(runner.stages.views.windows) for runner in (live, fresh))
        for runner in (live, fresh):
            runner.set_room(room)
    return Runner(_spliced(live.stages, fresh.stages, chosen), options, max(fresh.born, live.born * staying))
