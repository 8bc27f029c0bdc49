"""The row's score: one number that ranks rows by all the views' evidence.

A deviation counts by its logarithm, so that one channel long out of place does not outweigh a new fault on several.
The weights were fitted to labelled public streams, and rounded.
"""

from __future__ import annotations

from csm_stream.model.compiling import Floats, inlined_kernel, kernel, vector_kernel
from csm_stream.monitor.alerts.budget import Account
from csm_stream.monitor.robust import rough_log
from csm_stream.monitor.views.catalogue import BASELINE, EVERY, LEVELS, RECENT, VIEWS
from csm_stream.monitor.views.models import Verdict

_ALONE, _BASELINE, _OUTLIER = 1.5, 0.8, 1.5
"""In the row: the weights of the largest deviation of a cell by itself and given the others, and of each outlier."""
_MEMORY = 5.0
"""Rows over which those are averaged."""
_LEVEL, _CHANGE, _STUCK = 0.4, 0.1, 1.5
"""The weights of the largest deviation in any level view, of each one in the step and noise views, and of a freeze."""


@inlined_kernel
def _evidence(square: float) -> float:
    return rough_log(1 + (1e6 if square > 1e6 else square if square > 0 else 0.0) / 16)


@vector_kernel
def _total(deviations: Floats) -> float:
    total = 0.0
    for k in range(len(deviations)):
        total += _evidence(deviations[k] ** 2)
    return total


@kernel
def _largest(deviations: Floats) -> float:
    largest = 0.0
    for k in range(len(deviations)):
        largest = abs(deviations[k]) if abs(deviations[k]) > largest else largest
    return _evidence(largest**2)


@vector_kernel
def _count(probabilities: Floats) -> float:
    total = 0.0
    for k in range(len(probabilities)):
        total += probabilities[k] if probabilities[k] > 0 else 0.0
    return total


@inlined_kernel
def rank(account: Floats, verdicts: Floats, stuck: Floats, tick: int, learned: bool) -> float:
    if learned and (tick + 1) % EVERY[BASELINE + 1] == 0:
        level = changes = 0.0
        for view in range(BASELINE + 1, VIEWS):
            if view in LEVELS:
                level = max(level, _largest(verdicts[Verdict.DEVIATION, view]))
            else:
                changes += _total(verdicts[Verdict.DEVIATION, view])
        account[Account.SLOW_EVIDENCE] = _LEVEL * level + _CHANGE * changes
    now = (
        _ALONE * _largest(verdicts[Verdict.ALONE, BASELINE])
        + _BASELINE * _largest(verdicts[Verdict.DEVIATION, BASELINE])
        + _OUTLIER * _count(verdicts[Verdict.PROBABILITY, RECENT])
    )
    score = account[Account.SCORE] + (now - account[Account.SCORE]) / _MEMORY
    if learned:
        account[Account.SCORE] = score
    return float(score + account[Account.SLOW_EVIDENCE] + _STUCK * min(_count(stuck), 1.0))
