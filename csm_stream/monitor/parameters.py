"""The fitted parameters of both views, and the models that score rows under them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import tabulate
from csm_stream.model.compiling import Array, Floats
from csm_stream.model.fitting.refit import Chain
from csm_stream.model.scoring.block import Rules
from csm_stream.model.scoring.row import new_gaussian, new_row
from csm_stream.monitor.state import BASELINE, RECENT, Memory, Scorer, View

DECOUPLING = (0.0, 0.002)
"""By view: the prior odds that a cell has come loose from the others."""
_RATES = (0.001, 0.005), (0.001, 0.02)
"""By view: the range of the outlier rate in scoring. A stream's heavy tails must not make it quicker to flag."""
_WORK = 12_000, 3_000
"""By view: the cap on a row's work. The baseline's is low, because a lasting fault makes all its rows hard."""
_LOOSENESS = 0.002, 0.02
"""By view: the share of its variance by which a channel may always stray, as relations between real channels drift."""


class Parameters(NamedTuple):
    """Both views' parameters over all channels, apart from the coefficients."""

    covariance: Floats
    """(2, p, p)"""
    margin: Floats
    """(2, p): variance added for scoring, because the next rows fit less well than the window's."""
    rate: Floats
    """(2,)"""


def new_parameters(count: int) -> Parameters:
    return Parameters(np.tile(np.eye(count), (2, 1, 1)), np.zeros((2, count)), np.full(2, 0.005))


def scoring_rate(parameters: Parameters, which: int) -> float:
    return min(max(float(parameters.rate[which]), _RATES[which][0]), _RATES[which][1])


def margin(chain: Chain, which: int) -> Floats:
    """How far each channel's variance given the others will exceed the fitted one on the next rows."""
    readings, squares, slow = chain.checks
    crowding = np.minimum(sum(chain.coefficients.shape) / np.maximum(readings, 1), 0.75)
    overfit, tails = 1.3 * crowding / (1 - crowding), squares.clip(1, 4) - 1
    excess = overfit + tails + (slow if which == BASELINE else 0)
    conditional = 1 / new_gaussian(chain.covariance).precision.diagonal()
    return np.asarray(conditional * excess + _LOOSENESS[which] * chain.covariance.diagonal())


def _view(parameters: Parameters, members: Array, which: int, offset: float) -> View:
    covariance = parameters.covariance[which, members[:, None], members] + np.diag(parameters.margin[which, members])
    sd, rate = np.sqrt(covariance.diagonal()), scoring_rate(parameters, which)
    decoupled = math.log(DECOUPLING[which]) if DECOUPLING[which] else -math.inf
    rules = Rules(tabulate(), math.log(rate / (1 - rate)), decoupled, offset, _WORK[which])
    return View(new_gaussian(covariance / sd / sd[:, None]), sd, rules)


def new_scorer(memory: Memory, parameters: Parameters, members: Array, offset: float) -> Scorer:
    recent, baseline = (_view(parameters, members, which, offset) for which in (RECENT, BASELINE))
    covariates, outside = memory.channels["covariate"].nonzero()[0], memory.baseline.shape[1] - 1
    return Scorer(members, covariates, recent, baseline, new_row(len(members)), np.zeros((len(members), outside)))
