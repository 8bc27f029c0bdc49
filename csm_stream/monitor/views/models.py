"""The views' parameters, and a row's verdict under one of them."""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import HUGE, Tail, tabulate
from csm_stream.model.compiling import Array, Field, Floats, inlined_kernel, kernel
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER
from csm_stream.model.normal import logistic
from csm_stream.model.scoring.block import Rules
from csm_stream.model.scoring.explaining import explain, weigh
from csm_stream.model.scoring.known import quadrature_offset
from csm_stream.model.scoring.row import QUIET, Cell, Gaussian, Row, complete, fill_in, log_odds, new_gaussian, new_row
from csm_stream.monitor.tables import clip, new_table
from csm_stream.monitor.views.catalogue import BASELINE, LEVELS, RECENT, VIEWS

DECOUPLING = 0.002
"""In every view but the recent one, the prior odds that a cell has come loose from the others."""
_RATES = 0.001, 0.005, 0.02
"""The outlier rate in scoring: its least, and its most in the recent view and in the others."""
_REACH = 3.0
"""In standard deviations: how far a graft trusts a regression."""
_LEAST_EXTRA = 0.02
"""Less extra variance than this share is not worth the slower path through the scoring."""


class Fit(Field):
    MEAN = auto()
    SD = auto()  # in scoring
    FITTED_SD = auto()
    WANDER = auto()  # the square of the slow share of its misses' variance, from 0 to 1
    MARGIN = auto()  # variance that the channel's own tail adds; infinite until the view has a model of it


class Verdict(Field):
    PROBABILITY = auto()
    EXPECTED = auto()
    SPREAD = auto()
    DEVIATION = auto()
    STATE = auto()  # in the best explanation
    ALONE = auto()  # the deviation with no regard to other channels; only the baseline gives it


class Models(NamedTuple):
    members: Array
    """The m channels being scored."""
    fits: Floats
    """(Fit, views, p)"""
    fitted: Floats
    """(views, m, m) correlations, where the last refit stopped."""
    correlations: Floats
    """The same for scoring, which allows for what a window cannot tell."""
    rates: Floats


class Engine(NamedTuple):
    """What follows from the models and the options, and working space. None of it is stored."""

    precisions: Floats
    whiteners: Floats
    pivots: Floats
    row: Row
    tail: Tail
    offset: float
    sweeps: int
    work: int
    """The cap on a row's work in the recent view. The others stop at the best explanation, as faults that last make
    every row hard."""


def new_models(channels: int, members: Array) -> Models:
    fits = new_table(Fit, VIEWS, channels, SD=1, FITTED_SD=1, MARGIN=math.inf)
    fits[Fit.MARGIN, [RECENT, BASELINE]] = 0.0
    identities = np.tile(np.eye(len(members)), (2, VIEWS, 1, 1))
    return Models(members.astype(np.uint32), fits, identities[0], identities[1], np.full(VIEWS, 0.005))


def joined(parts: list[tuple[Models, Array]]) -> Models:
    """Some members of each of several models, with no correlation between the parts."""
    models = new_models(parts[0][0].fits.shape[2], np.sort(np.concatenate([members for _, members in parts])))
    for source, members in parts:
        here, there = np.searchsorted(models.members, members), np.searchsorted(source.members, members)
        models.fits[..., members] = source.fits[..., members]
        models.fitted[:, here[:, None], here] = source.fitted[:, there[:, None], there]
        models.correlations[:, here[:, None], here] = source.correlations[:, there[:, None], there]
        models.rates[:] = source.rates if len(members) else models.rates
    return models


def grafted(old: Models, new: Models, staying: Array, chosen: Array, offsets: Floats) -> Models:
    """The `staying` members of `old`, and the `chosen` ones of `new` by their regression on those in `new`.

    `new` may rest on far fewer rows. This is then the estimate that uses all of both, where a refit that had to draw
    the missing ones would take many sweeps to get there. `offsets` has how much higher each channel's departures
    are in `old`, since its seasons may have been learned from other rows.
    """
    models, shared = joined([(new, chosen), (old, staying)]), np.intersect1d(staying, new.members)
    (c, s), (here, stay) = (
        (np.searchsorted(new.members, k) for k in (chosen, shared)),
        (np.searchsorted(models.members, k) for k in (chosen, staying)),
    )
    among = np.searchsorted(staying, shared)
    for view in range(VIEWS if len(shared) and len(chosen) else 0):
        for field, source, target in (
            (Fit.SD, new.correlations, models.correlations),
            (Fit.FITTED_SD, new.fitted, models.fitted),
        ):
            # All in the new standard deviations of the chosen, and the old ones of the others.
            cross = source[view][np.ix_(c, s)]
            ratio = np.minimum(old.fits[field, view, shared] / new.fits[field, view, shared], _REACH)
            slopes = np.einsum("cs,st->ct", cross, new_gaussian(source[view][np.ix_(s, s)]).precision)
            own = source[view][np.ix_(c, c)] - np.einsum("cs,ds->cd", slopes, cross)
            across = np.einsum("cs,st->ct", slopes * ratio, target[view][np.ix_(stay[among], stay)])
            own += np.einsum("cs,ds->cd", across[:, among], slopes * ratio)
            sds = np.sqrt(own.diagonal())
            target[view][np.ix_(here, here)], target[view][np.ix_(here, stay)] = (
                own / sds / sds[:, None],
                across / sds[:, None],
            )
            target[view][np.ix_(stay, here)] = target[view][np.ix_(here, stay)].T
            models.fits[field, view, chosen] *= sds
        units = new.fits[Fit.FITTED_SD, view]
        moved = old.fits[Fit.MEAN, view] - offsets * (view in (BASELINE, *LEVELS)) - new.fits[Fit.MEAN, view]
        followed = np.einsum("cs,s->c", slopes, (moved / units)[shared].clip(-_REACH, _REACH))
        models.fits[Fit.MEAN, view, chosen] += units[chosen] * followed
    return models


@inlined_kernel
def _gaussian_of(models: Models, engine: Engine, view: int) -> Gaussian:
    return Gaussian(models.correlations[view], engine.precisions[view], engine.whiteners[view], engine.pivots[view])


@kernel
def renew(models: Models, engine: Engine, view: int, spare: Floats) -> None:
    """Bring the engine up to date with a view's correlations."""
    complete(_gaussian_of(models, engine, view), spare)


def new_engine(models: Models, seed: int, sweeps: int, work: int) -> Engine:
    shape = models.correlations.shape
    spaces = np.empty(shape), np.empty(shape), np.empty(shape[:2]), new_row(shape[1])
    engine = Engine(*spaces, tabulate(), quadrature_offset(seed), sweeps, work)
    for view in range(VIEWS):
        fill_in(_gaussian_of(models, engine, view), engine.row.swept.lines)
    return engine


@kernel
def scoring_rate(rates: Floats, view: int) -> float:
    """The fitted rate within bounds: a stream's heavy tails must not make it quicker to flag."""
    return float(min(max(rates[view], _RATES[0]), _RATES[1] if view == RECENT else _RATES[2]))


@kernel
def _probability(rules: Rules, cells: Floats, j: int, e: float, wide: float) -> float:
    """A cell's own tail takes from its probability as much as a single cell's would lose by it."""
    mean, sd = cells[Cell.MEAN, j], cells[Cell.SD, j]
    if math.isnan(cells[Cell.RESIDUAL, j]):
        return logistic(log_odds(rules, e, mean, wide))
    loss = logistic(log_odds(rules, e, mean, wide)) / logistic(log_odds(rules, e, mean, sd))
    return float(cells[Cell.PROBABILITY, j] * min(loss, 1.0))


@kernel
def judge(models: Models, engine: Engine, view: int, given: Floats, out: Floats) -> None:
    """Write the view's verdict on each member into `out`.

    `given` has three lines: the values, extra variance in this row, and flags on cells that are judged by the others
    and have no say about them. The CSM finds the explanation, and a channel's own tail then widens its spread. The
    baseline gives a probability only where that is not slight, and the slow views give none.
    """
    members, cells, recent = models.members, engine.row.cells, view == RECENT
    means, sds, margins = models.fits[Fit.MEAN, view], models.fits[Fit.SD, view], models.fits[Fit.MARGIN, view]
    for j in range(len(members)):
        k = members[j]
        inverse, heard = 1 / sds[k], not given[2, k] and margins[k] < math.inf
        extra = given[1, k] * inverse**2 if recent else 0.0
        cells[Cell.RESIDUAL, j] = (given[0, k] - means[k]) * inverse if heard else math.nan
        cells[Cell.EXTRA, j] = min(extra, 1e12) if extra > _LEAST_EXTRA else 0.0
    rate, decoupling = scoring_rate(models.rates, view), 0.0 if recent else DECOUPLING
    rules = Rules(
        engine.tail,
        math.log(rate / (1 - rate)),
        -math.inf if recent else math.log(DECOUPLING),
        math.log(rate / (1 - rate) + decoupling),
        engine.offset,
        engine.work * recent,
        engine.sweeps * (view <= BASELINE),
    )
    explain(engine.row, _gaussian_of(models, engine, view), rules)
    if recent:
        weigh(cells, rules)
    for j in range(len(members)):
        k, probability = members[j], cells[Cell.PROBABILITY, j] if recent else 0.0
        expected, sd = means[k] + sds[k] * cells[Cell.MEAN, j], sds[k] * cells[Cell.SD, j]
        miss, spread = given[0, k] - expected, math.sqrt(sd**2 + margins[k])
        unheard = math.isnan(cells[Cell.RESIDUAL, j])
        if view <= BASELINE and miss == miss and (unheard or cells[Cell.ODDS, j] > QUIET or cells[Cell.SOLVED, j]):
            if not (recent or cells[Cell.SOLVED, j]):
                cells[Cell.PROBABILITY, j] = logistic(cells[Cell.ODDS, j])
            probability = cells[Cell.PROBABILITY, j]
            if unheard or abs(miss) > 2 * sd:
                e = clip((given[0, k] - means[k]) / sds[k], HUGE)
                probability = _probability(rules, cells, j, e, spread / sds[k])
        out[Verdict.EXPECTED, view, k], out[Verdict.SPREAD, view, k] = expected, spread
        out[Verdict.PROBABILITY, view, k], out[Verdict.DEVIATION, view, k] = probability, clip(miss / spread, HUGE)
        unused = miss != miss or given[2, k] > 0 or cells[Cell.EXTRA, j] > 1
        out[Verdict.STATE, view, k] = MISSING if unused else OUTLIER if cells[Cell.OUT, j] and not unheard else CLEAN
