"""Carry a stream's state over to other options. What a change touches is made anew from the history."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from csm_stream.monitor.forecast.periods import new_diary
from csm_stream.monitor.history import History
from csm_stream.monitor.learner import Learner, blank_stages
from csm_stream.monitor.options import Options
from csm_stream.monitor.readings.clock import When
from csm_stream.monitor.review import understanding_of
from csm_stream.monitor.runner import NEVER, Runner
from csm_stream.settings import SettingError

_SHAPING = ("window", "lags", "covariates", "timezone")
"""The options whose change touches every channel."""
_REVIEWED = ("transform", "seasons")
"""Those whose change touches the channels for which a review comes to another result. The rest touch nothing."""


def change_options(learner: Learner, options: Options, names: Sequence[str]) -> list[str]:
    """Return the names of the options that needed a rehearsal."""
    old, history, started = learner.runner, learner.history, learner.started
    changed = [name for name in (*_SHAPING, *_REVIEWED) if getattr(options, name) != getattr(old.options, name)]
    if options == old.options:
        return []
    try:
        options.check_channels(names)
    except ValueError as error:
        raise SettingError(f"the stored state cannot take the new options: {error}") from None
    rows, stamps = history.stored()
    if "seasons" in changed and options.needs_times and len(rows) and np.isnan(stamps[:, When.TIME]).all():
        raise SettingError(
            f"seasons: {options.needs_times} cannot be learned from the stored rows, which have no times"
        )
    learner.history = History(options.rows_kept, rows, stamps, history.ticks)
    stages, was, shaping = old.stages, understanding_of(old.stages), bool(set(changed) & set(_SHAPING))
    # Profiles are kept where they have seen more than the history could teach them again.
    profiles = learner.profiles() if learner.history.oldest and not {"covariates", "timezone"} & set(changed) else None
    if shaping:
        stages = blank_stages(options, len(names))._replace(
            readings=stages.readings, evidence=stages.evidence, ledger=stages.ledger
        )
    if "timezone" in changed:
        learner.diary = new_diary(len(names))
    learner.runner = Runner(stages, options, old.born)
    learner.name(names)
    if changed and started.any():
        learner.look_again(started & shaping, started, was, profiles)
    if options.refit_every != old.options.refit_every:
        learner.next_refit = learner.runner.next_refit(history.ticks)
        learner.next_review = learner.next_refit if options.refit_every else NEVER
    learner.plan()
    return changed if started.any() else []
