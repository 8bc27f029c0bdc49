"""The row's score: one number that ranks rows by all the views' evidence.

A deviation counts by its logarithm, so that one channel long out of place does not outweigh a new fault on several.
The weights were fitted to labelled public streams, and rounded.
"""

from __future__ import annotations

from csm_stream.model.compiling import Floats, inlined_kernel, vector_kernel
from csm_stream.monitor.alerts.budget import Account
from csm_stream.monitor.robust import rough_log
from csm_stream.monitor.views.catalogue import BASELINE, EVERY, RECENT, VIEWS
from csm_stream.monitor.views.models import Verdict

_WEIGHTS = (0.2, 0.25, 0.06, 0.06, 0.06, 0.12, 0.12, 0.12, 0.04, 0.04)
"""By view, of the sum over channels."""
_LARGEST, _OUTLIER, _STUCK = 0.8, 1.5, 0.05
"""The weights of the baseline's largest deviation, of each outlier, and of each stuck channel."""
_MEMORIES = 5.0, 24.0
"""In rows: of the score, and of its count of outliers."""


@vector_kernel
def _evidence(deviations: Floats) -> tuple[float, float]:
    """The sum over channels and the largest."""
    total, largest = 0.0, 0
    for k in range(len(deviations)):
        square = deviations[k] ** 2
        size = rough_log(1 + (1e6 if square > 1e6 else square if square > 0 else 0.0) / 16)
        total, largest = total + size, max(largest, int(size * 1e9))
    return total, largest / 1e9


@vector_kernel
def _count(probabilities: Floats) -> float:
    total = 0.0
    for k in range(len(probabilities)):
        total += probabilities[k] if probabilities[k] > 0 else 0.0
    return total


@inlined_kernel
def rank(account: Floats, verdicts: Floats, stuck: Floats, tick: int, learned: bool) -> float:
    if learned and (tick + 1) % EVERY[BASELINE + 1] == 0:
        account[Account.SLOW_EVIDENCE] = 0.0
        for view in range(BASELINE + 1, VIEWS):
            account[Account.SLOW_EVIDENCE] += _WEIGHTS[view] * _evidence(verdicts[Verdict.DEVIATION, view])[0]
    outliers, (total, largest) = (
        _count(verdicts[Verdict.PROBABILITY, RECENT]),
        _evidence(verdicts[Verdict.DEVIATION, BASELINE]),
    )
    now = (
        _WEIGHTS[RECENT] * _evidence(verdicts[Verdict.DEVIATION, RECENT])[0]
        + _WEIGHTS[BASELINE] * total
        + _LARGEST * largest
        + _OUTLIER * outliers
    )
    score = account[Account.SCORE] + (now - account[Account.SCORE]) / _MEMORIES[0]
    lately = account[Account.OUTLIERS] + (outliers - account[Account.OUTLIERS]) / _MEMORIES[1]
    if learned:
        account[Account.SCORE], account[Account.OUTLIERS] = score, lately
    return float(score + lately + account[Account.SLOW_EVIDENCE] + _STUCK * _count(stuck))
