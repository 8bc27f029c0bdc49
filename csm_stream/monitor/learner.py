"""What happens between rows, and at which: channels start, views are refitted, the stream is reviewed, faults accepted.

Every such turn falls at a tick that depends on the rows alone, so batches change nothing.
"""

from __future__ import annotations

import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from csm_stream.model.compiling import Array
from csm_stream.monitor.alerts.faults import Fault
from csm_stream.monitor.alerts.stage import KINDS, Lasting, Place
from csm_stream.monitor.forecast.curves import new_curves, unscored
from csm_stream.monitor.forecast.modes import new_modes
from csm_stream.monitor.forecast.periods import Diary, new_diary
from csm_stream.monitor.forecast.seasons import lay_out
from csm_stream.monitor.forecast.stage import Origin
from csm_stream.monitor.history import History
from csm_stream.monitor.options import Options
from csm_stream.monitor.pipeline import Stages
from csm_stream.monitor.readings.state import Habit
from csm_stream.monitor.rehearsal import FEWEST_READINGS, Profiles, rehearse
from csm_stream.monitor.review import Understanding, differences, review, understanding_of
from csm_stream.monitor.runner import NEVER, Runner, new_stages
from csm_stream.monitor.settings_by_channel import channel_options
from csm_stream.monitor.tables import move_into

Report = Callable[[float, Exception | None], None]
_log = logging.getLogger("csm_stream")
_REVIEWS = 0.4
"""The next review comes when the youngest channel has aged by this share, and at the latest after a whole history."""
_RECHECK = 25
"""Rows between looks at a channel whose warm-up is over, but which has had too few readings."""
_FEWEST_ACCEPTED = 12
"""A new normal is learned from at least so many rows."""


def blank_stages(options: Options, channels: int) -> Stages:
    """With no channel started."""
    nobody = np.zeros(0, np.int64)
    return new_stages(options, channels, nobody, lay_out([], 0), new_modes(1, channels), new_curves(nobody, channels))


class Learner:
    def __init__(self, runner: Runner, history: History, diary: Diary, names: Sequence[str]) -> None:
        self.runner, self.history, self.diary = runner, history, diary
        self.next_refit = self.next_review = NEVER
        self.failures = 0
        self.report: Report | None = None
        self.name(names)

    def name(self, names: Sequence[str]) -> None:
        """Take up the channels' names, which may be more than before, and what the options say of each."""
        if len(names) > self.diary.means.shape[2]:
            self.runner, diary = self.runner.widened(len(names)), new_diary(len(names), len(self.diary.hours))
            move_into(diary, self.diary)
            self.history.widen(len(names))
            self.diary = diary
        self._given = channel_options(self.runner.options, names)
        self.runner.stages.ledger.rules[:] = self._given.rules
        waiting = ~self.started
        self.runner.stages.readings.habits[Habit.TRANSFORM, waiting] = np.nan_to_num(self._given.transform[waiting])
        self.plan()

    @property
    def started(self) -> Array:
        started = np.zeros(self.diary.means.shape[2], bool)
        started[self.runner.members] = started[unscored(self.runner.stages.forecast.curves)] = True
        return started

    def _beginnings(self) -> Array:
        """Each channel's first tick, or -1. One that came in the first half of the warm-up starts with the rest."""
        since = self.runner.stages.readings.habits[Habit.SINCE].astype(int)
        return np.where((since >= 0) & (since <= self.runner.options.warmup // 2), 0, since)

    def plan(self) -> None:
        """Set `due`, the next tick at which `turn` may have work."""
        tick, warmup, waiting = self.history.ticks, self.runner.options.warmup, ~self.started
        self.due = min(self.next_refit, self.next_review)
        if waiting.any():
            begins = self._beginnings()[waiting]
            ready = np.where(begins >= 0, begins, tick if tick >= warmup else 0) + warmup
            self.due = min(
                self.due, int(np.where(ready > tick, ready, tick + _RECHECK - (tick - ready) % _RECHECK).min())
            )

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        start, failure = time.perf_counter(), None
        try:
            yield
        except (FloatingPointError, np.linalg.LinAlgError) as error:
            self.failures, failure = self.failures + 1, error
            _log.warning("a refit failed after %d rows, so the last model stays: %s", self.history.ticks, error)
        if self.report:
            self.report(time.perf_counter() - start, failure)

    def turn(self) -> None:
        """Do what has fallen due at this tick."""
        tick, stages = self.history.ticks, self.runner.stages
        if (expired := stages.evidence.row[Lasting.EXPIRED] > 0).any():
            self.accept(expired)
        begins, enough = self._beginnings(), stages.readings.habits[Habit.READINGS] >= FEWEST_READINGS
        late = tick - begins - self.runner.options.warmup
        ready = ~self.started & (begins >= 0) & enough & (late >= 0) & (late % _RECHECK == 0)
        if ready.any() or tick == self.next_review:
            self.look_again(ready)
        if tick == self.next_refit:
            self.next_refit = self.runner.next_refit(tick)
            with self._guarded():
                self.runner.refit(tick)
        self.plan()

    def _plan_review(self, active: Array) -> None:
        age = self.history.ticks - int(self._beginnings()[active].max(initial=0))
        wait = min(max(int(age * _REVIEWS), 50), self.history.size)
        self.next_review = self.history.ticks + wait if self.runner.options.refit_every else NEVER

    def look_again(
        self,
        also: Array,
        active: Array | None = None,
        was: Understanding | None = None,
        profiles: Profiles | None = None,
    ) -> None:
        """Review the stream, and rehearse the channels that this changes, and `also` these."""
        runner, tick, active = self.runner, self.history.ticks, self.started | also if active is None else active
        # Refits would take very long to mend a new normal that was learned from a few rows, so it is learned again.
        raw = self.started & (tick - self._beginnings() < runner.options.warmup)
        self._plan_review(active)
        with self._guarded():
            was = was or understanding_of(runner.stages)
            found, self.diary = review(
                runner.stages, was, self.history, self.diary, runner.options, self._given, active, bool(also.any())
            )
            changed = differences(was, found)
            if profiles := profiles or (self.profiles() if raw.any() and not changed.any() else None):
                profiles = profiles._replace(valid=profiles.valid & (was.transforms == found.transforms))
            self._rehearse(found, (changed | also | raw) & active, profiles)

    def _rehearse(self, understanding: Understanding, chosen: Array, profiles: Profiles | None) -> None:
        """Channels with about the same first tick go together, the oldest first."""
        begins, options, left = np.maximum(self._beginnings(), self.history.oldest), self.runner.options, chosen.copy()
        while left.any():
            since = int(begins[left].min())
            group = left & (begins <= since + min(options.warmup, self.history.ticks - since) // 2)
            self.runner, left = (
                rehearse(self.runner, understanding, self.history, since, group, options, profiles),
                left & ~group,
            )
            self.next_refit = self.runner.next_refit(self.history.ticks)

    def profiles(self) -> Profiles:
        forecast = self.runner.stages.forecast
        return Profiles(forecast.seasons, forecast.origins[Origin.UNIT], self.started)

    def _dismiss(self, chosen: Array) -> None:
        """Let the channels' lasting incidents close with the next row, as a new normal."""
        places = self.runner.stages.ledger.places
        places[Place.DISMISSED, 1:KINDS, chosen] = (places[Place.INCIDENT, 1:] >= 0).T[chosen]

    def accept(self, chosen: Array) -> None:
        """Take what these channels have read since their faults began for normal. They keep their seasons."""
        stages, tick = self.runner.stages, self.history.ticks
        self._dismiss(chosen)
        faulty, since = chosen & (stages.evidence.row[Lasting.FAULTY] > 0), stages.evidence.row[Lasting.SINCE]
        lasted = np.maximum(stages.evidence.row[Lasting.LASTED], _FEWEST_ACCEPTED)
        stages.readings.habits[Habit.SINCE, faulty] = np.minimum(since, tick - lasted)[faulty]
        stages.evidence.row[[Lasting.EXPIRED, Lasting.LASTED, Lasting.FAULTY]] *= ~faulty
        for faults in (stages.evidence.shifts, stages.evidence.noises):
            faults[Fault.ONSET : Fault.SIZE, faulty] = since[faulty] = -1
        with self._guarded():
            self._rehearse(understanding_of(stages), faulty, self.profiles())
        if faulty.any():
            self._plan_review(self.started)
        self.plan()

    def relearn(self, chosen: Array) -> None:
        """Forget these channels. Each starts again after a warm-up."""
        self._dismiss(chosen)
        self.runner = self.runner.without(chosen)
        self.diary.means[:, :, chosen] = np.nan
        self.runner.stages.readings.habits[Habit.TRANSFORM, chosen] = np.nan_to_num(self._given.transform[chosen])
        self.next_refit = self.runner.next_refit(self.history.ticks)
        self.next_review = self.next_review if len(self.runner.members) else NEVER
        self.plan()
