"""The views' parameters, and a row's verdict under one of them."""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import HUGE, Tail, log_clean_density, tabulate
from csm_stream.model.compiling import Array, Floats, entry, inlined_kernel, kernel
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER
from csm_stream.model.linear import combine, copy, invert
from csm_stream.model.normal import logistic
from csm_stream.model.scoring.block import Rules, log_not_clean
from csm_stream.model.scoring.explaining import score_row
from csm_stream.model.scoring.known import quadrature_offset
from csm_stream.model.scoring.row import Gaussian, Row, new_gaussian, new_row
from csm_stream.monitor.tables import Field, clip, new_table
from csm_stream.monitor.views.catalogue import BASELINE, RECENT, VIEWS

DECOUPLING = 0.002
"""In every view but the recent one, the prior odds that a cell has come loose from the others."""
_RATES = 0.001, 0.005, 0.02
"""The outlier rate in scoring: its least, and its most in the recent view and in the others."""
_WORK = 12_000
"""The cap on a row's work in the recent view. The others stop at the best explanation, as faults that last make
every row hard."""
_PLAIN = 3.3, 4.0
"""A slow view's row is plainly clean if no cell is further out than this, given the others and by itself."""
_LEAST_EXTRA = 0.02
"""Less extra variance than this share is not worth the slower path through the scoring."""


class Fit(Field):
    MEAN = auto()
    SD = auto()  # in scoring
    FITTED_SD = auto()
    WANDER = auto()  # the share of its misses that is slow, from 0 to 1
    MARGIN = auto()  # variance that the channel's own tail adds; infinite until the view has a model of it


class Verdict(Field):
    PROBABILITY = auto()
    EXPECTED = auto()
    SPREAD = auto()
    DEVIATION = auto()
    STATE = auto()  # in the best explanation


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
    given_others: Floats
    """(views, m): each cell's standard deviation given the others, over its own."""
    row: Row
    tail: Tail
    offset: float
    sweeps: int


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


def grafted(old: Models, new: Models, staying: Array, chosen: Array) -> Models:
    """The `staying` members of `old`, and the `chosen` ones of `new` by their regression on those in `new`.

    `new` may rest on far fewer rows. This is then the estimate that uses all of both, where a refit that had to draw
    the missing ones would take many sweeps to get there.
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
            cross, ratio = source[view][np.ix_(c, s)], old.fits[field, view, shared] / new.fits[field, view, shared]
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
        moved = (old.fits[Fit.MEAN, view, shared] - new.fits[Fit.MEAN, view, shared]) / new.fits[
            Fit.FITTED_SD, view, shared
        ]
        models.fits[Fit.MEAN, view, chosen] += new.fits[Fit.FITTED_SD, view, chosen] * np.einsum(
            "cs,s->c", slopes, moved
        )
    return models


@kernel
def complete(correlation: Floats, precision: Floats, whitener: Floats, given_others: Floats, spare: Floats) -> None:
    for j in range(len(correlation)):
        copy(spare[j], correlation[j])
    invert(precision, whitener, spare)
    for j in range(len(correlation)):
        given_others[j] = 1 / math.sqrt(precision[j, j])


@entry()
def _complete_all(correlations: Floats, precisions: Floats, whiteners: Floats, given: Floats, spare: Floats) -> None:
    for view in range(VIEWS):
        complete(correlations[view], precisions[view], whiteners[view], given[view], spare)


def new_engine(models: Models, seed: int, sweeps: int) -> Engine:
    shape = models.correlations.shape
    engine = Engine(
        np.empty(shape),
        np.empty(shape),
        np.empty(shape[:2]),
        new_row(shape[1]),
        tabulate(),
        quadrature_offset(seed),
        sweeps,
    )
    _complete_all(models.correlations, *engine[:3], engine.row.swept)
    return engine


@kernel
def scoring_rate(rates: Floats, view: int) -> float:
    """The fitted rate within bounds: a stream's heavy tails must not make it quicker to flag."""
    return float(min(max(rates[view], _RATES[0]), _RATES[1] if view == RECENT else _RATES[2]))


@inlined_kernel
def _plainly_clean(engine: Engine, view: int) -> bool:
    residuals, products = engine.row.vectors[0], engine.row.vectors[1]
    doubts = 0
    for j in range(len(residuals)):
        doubts += not abs(residuals[j]) < _PLAIN[1]
    if doubts:
        return False
    combine(products, residuals, engine.precisions[view])
    for j in range(len(residuals)):
        doubts += abs(products[j]) * engine.given_others[view, j] > _PLAIN[0]
    return not doubts


@kernel
def _odds(rules: Rules, e: float, mean: float, sd: float) -> float:
    decoupled = rules.decoupled + log_clean_density(e)
    return log_not_clean(rules, e, mean, sd, decoupled) - log_clean_density((e - mean) / sd)


@kernel
def judge(models: Models, engine: Engine, view: int, given: Floats, out: Floats) -> None:
    """Write the view's verdict on each member into `out`.

    `given` has three lines: the values, extra variance in this row, and flags on cells that are judged by the others
    and have no say about them. The CSM finds the explanation. A channel's own tail then widens its spread, and takes
    from its probability as much as a single cell's would lose by that.
    """
    members, fits, cells, residuals = models.members, models.fits, engine.row.cells, engine.row.vectors[0]
    for j in range(len(members)):
        k = members[j]
        heard = not given[2, k] and fits[Fit.MARGIN, view, k] < math.inf
        residuals[j] = (given[0, k] - fits[Fit.MEAN, view, k]) / fits[Fit.SD, view, k] if heard else math.nan
    if view != RECENT and _plainly_clean(engine, view):
        for j in range(len(members)):
            k, share = members[j], engine.given_others[view, j]
            miss = engine.row.vectors[1, j] * share * share * fits[Fit.SD, view, k]
            spread = math.sqrt((share * fits[Fit.SD, view, k]) ** 2 + fits[Fit.MARGIN, view, k])
            out[Verdict.EXPECTED, view, k], out[Verdict.SPREAD, view, k] = given[0, k] - miss, spread
            out[Verdict.DEVIATION, view, k] = miss / spread
            out[Verdict.PROBABILITY, view, k], out[Verdict.STATE, view, k] = 0.0, CLEAN
        return
    for j in range(len(members)):
        extra = given[1, members[j]] / fits[Fit.SD, view, members[j]] ** 2 if view == RECENT else 0.0
        cells[j]["residual"], cells[j]["extra"] = residuals[j], min(extra, 1e12) if extra > _LEAST_EXTRA else 0.0
    rate, decoupled = scoring_rate(models.rates, view), -math.inf if view == RECENT else math.log(DECOUPLING)
    rules = Rules(
        engine.tail,
        math.log(rate / (1 - rate)),
        decoupled,
        engine.offset,
        _WORK * (view == RECENT),
        engine.sweeps * (view <= BASELINE),
    )
    score_row(engine.row, Gaussian(models.correlations[view], engine.precisions[view], engine.whiteners[view]), rules)
    for j in range(len(members)):
        k, cell = members[j], cells[j]
        sd, probability, unheard = fits[Fit.SD, view, k], cell["probability"], math.isnan(cell["residual"])
        unbounded = (given[0, k] - fits[Fit.MEAN, view, k]) / sd
        e = clip(unbounded, HUGE)
        wide = math.sqrt(cell["sd"] ** 2 + fits[Fit.MARGIN, view, k] / sd**2)
        if view <= BASELINE and unheard and not math.isnan(e):
            probability = logistic(_odds(rules, e, cell["mean"], wide))
        elif view <= BASELINE and wide > cell["sd"] and abs(e - cell["mean"]) > 2 * cell["sd"]:
            probability *= min(
                logistic(_odds(rules, e, cell["mean"], wide)) / logistic(_odds(rules, e, cell["mean"], cell["sd"])), 1.0
            )
        out[Verdict.EXPECTED, view, k], out[Verdict.SPREAD, view, k] = (
            fits[Fit.MEAN, view, k] + sd * cell["mean"],
            sd * wide,
        )
        out[Verdict.PROBABILITY, view, k], out[Verdict.DEVIATION, view, k] = (
            probability,
            clip((unbounded - cell["mean"]) / wide, HUGE),
        )
        unused = math.isnan(e) or given[2, k] > 0 or cell["extra"] > 1
        out[Verdict.STATE, view, k] = MISSING if unused else OUTLIER if cell["out"] and not unheard else CLEAN
