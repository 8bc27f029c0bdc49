"""A stream's stages, with the engine that scores under their models and the refits that renew those."""

from __future__ import annotations

from csm_stream.model.compiling import Array, Floats
from csm_stream.model.inputs import as_sweeps
from csm_stream.monitor.alerts.budget import Policy
from csm_stream.monitor.alerts.stage import Place, new_evidence, new_ledger
from csm_stream.monitor.forecast import lags
from csm_stream.monitor.forecast.curves import Curves
from csm_stream.monitor.forecast.modes import Modes
from csm_stream.monitor.forecast.stage import new_forecast
from csm_stream.monitor.options import Options
from csm_stream.monitor.pipeline import Results, Stages, run_rows
from csm_stream.monitor.readings.state import Habit, new_readings
from csm_stream.monitor.tables import copy_channels, move_into
from csm_stream.monitor.views.catalogue import RECENT, VIEWS
from csm_stream.monitor.views.models import joined, new_engine
from csm_stream.monitor.views.refits import refit
from csm_stream.monitor.views.stage import least_variances, new_views
from csm_stream.monitor.views.windows import with_room

NEVER = 2**62
_WORK = 6000
_PROBATION = 300
"""Rows that only the recent view learns at once. A fault has so long to show before the others take it in."""
_SLOW_REFITS = 4
"""In a grown stream the other views take turns, each at one refit in so many."""


def new_stages(options: Options, channels: int, members: Array, layout: Floats, modes: Modes, curves: Curves) -> Stages:
    forecast = new_forecast(channels, options.most_lags, layout, modes, curves)
    views = new_views(channels, members, options.window)
    return Stages(new_readings(channels), forecast, views, new_evidence(channels), new_ledger(channels))


class Runner:
    def __init__(self, stages: Stages, options: Options, born: int = 0) -> None:
        self.stages, self.options, self.born = stages, options, born
        """`born` is the first tick of the channel that was last rehearsed. Refits come sooner while that is young."""
        self.engine = new_engine(stages.views.models, options.seed, as_sweeps(options.scoring, options.sweeps), _WORK)
        self._policy = Policy(options.warmup, options.alert_budget, options.accept_after or options.window)
        self._room = 0

    @property
    def members(self) -> Array:
        return self.stages.views.models.members

    def set_room(self, ticks: int) -> None:
        """Let the windows hold a stream of so many rows."""
        self._room, views = ticks, self.stages.views
        self.stages = self.stages._replace(
            views=views._replace(windows=with_room(views.windows, ticks, views.counts.shape[1]))
        )

    def make_room(self, ticks: int) -> None:
        if ticks > self._room:
            self.set_room(ticks + ticks // 4)

    def without(self, chosen: Array) -> Runner:
        """The same stream, with these channels as if they had never had a reading."""
        stages, (forecast, views) = self.stages, self.stages[1:3]
        blank = new_stages(
            self.options, len(chosen), self.members[:0], forecast.seasons.layout, forecast.modes, forecast.curves
        )
        paused = stages.readings.habits[Habit.PAUSED].copy()
        for part in ("readings", "evidence"):
            copy_channels(getattr(stages, part), getattr(blank, part), chosen)
        stages.readings.habits[Habit.PAUSED] = paused
        stages.ledger.places[Place.BLAME, :, chosen] = 0
        views.verdicts[..., chosen] = 0
        models = joined([(views.models, self.members[~chosen[self.members]])])
        return Runner(stages._replace(views=views._replace(models=models)), self.options, self.born)

    def widened(self, channels: int) -> Runner:
        old = self.stages
        forecast, windows = old.forecast, old.views.windows
        new = new_stages(self.options, channels, self.members, forecast.seasons.layout, forecast.modes, forecast.curves)
        new = new._replace(views=new.views._replace(windows=with_room(windows, 0, channels)))
        move_into(new, old._replace(views=old.views._replace(windows=new.views.windows)))
        return Runner(new, self.options, self.born)

    def run(
        self, rows: Floats, stamps: Floats, results: Results, first: int, tick: int, until: int
    ) -> tuple[int, int, int, bool]:
        """As `run_rows`."""
        if len(self.members):
            self.make_room(min(until, tick + len(rows) - first))
        return run_rows(self.stages, self.engine, self._policy, rows, stamps, results, first, tick, until)

    def next_refit(self, tick: int) -> int:
        every, age = self.options.refit_every, tick - self.born
        if not every or not len(self.members):
            return NEVER
        return tick + (min(every, max(age // 4, 25)) if age < self.options.window else every)

    def fit(self, tick: int, until: int, chosen: list[int], sweeps: int, afresh: bool) -> None:
        """Fit the lags, and the chosen views to their rows from before tick `until`. Raises `FloatingPointError`."""
        stages, options, views = self.stages, self.options, self.stages.views
        lags.refit(stages.forecast.lags, options.lags is None, 0.75 * options.window)
        state, fresh = (views.models, self.engine, views.windows), min(options.refit_every / options.window, 1.0)
        for view in chosen:
            least = least_variances(stages.readings.row, stages.forecast.row, view)
            last, news = (tick, max(fresh, 0.25)) if view == RECENT else (until, 1.0)
            if not refit(*state, view, last, tick, least, sweeps, news, afresh, options.seed):
                raise FloatingPointError("the sampler gave parameters that are not finite")

    def refit(self, tick: int) -> None:
        age, turn = tick - self.born, tick // self.options.refit_every
        chosen = [v for v in range(VIEWS) if v == RECENT or age < self.options.window or (v + turn) % _SLOW_REFITS == 0]
        self.fit(tick, tick - min(_PROBATION, age // 8), chosen, 1, False)
