"""Refit a view to its window, and learn each channel's tail from what the view expected before it had seen a row."""

from __future__ import annotations

import math

import numpy as np

from csm_stream.model.chance import stir
from csm_stream.model.compiling import Array, Floats, allocating_kernel, entry, kernel, vector_kernel
from csm_stream.model.fitting.refit import FEWEST, Chain, advance
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER, Cells
from csm_stream.model.linear import gram
from csm_stream.model.normal import quantile
from csm_stream.monitor.robust import select
from csm_stream.monitor.views.catalogue import BASELINE, EVERY, LENGTH, LEVELS, NOISES, PARENT, RECENT
from csm_stream.monitor.views.models import DECOUPLING, Engine, Fit, Models, renew, scoring_rate
from csm_stream.monitor.views.windows import THINNING, Ring, Windows, kept_by, slot_of

_LOST = 0.3
"""A chain that holds more than this share of a channel's cells to be outliers has lost track of the channel."""
_UNSETTLED = 0.005
"""With a larger share of gaps and outliers, a single sweep draws all of a channel's cells and not just the new ones."""
_TAILS = 0.03, 0.01, 0.02
"""In the recent view, the baseline and the slow views: the share of far misses that sets a channel's tail."""
_FAR = 2.2
"""Over the mean miss. Of normal misses 8% are further, which is more than any tail needs."""
_WIDEST_TAIL = 9.0
"""In the recent view, as a factor on the variance: a run of bad cells must not blind it."""
_LOOSENESS = 0.002, 0.01, 0.001
"""In the same three: the share of its variance by which a channel may always stray, as real relations drift."""
_LOOSEST = 4.0
"""Times its tail: the furthest that a channel may stray from a relation that has always held."""
_WANDERING, _WANDERING_TAIL, _WANDERING_LOOSENESS = 2.0, 3.0, 0.03
"""What wandering adds: times the covariance of the window's parts, times a channel's tail, and to its looseness."""
_FEW_ROWS = 10.0
"""Over the number of independent rows, this is the doubt about a variance."""
_MOST_CHANCE = 0.07
"""Of the slow share. More would hide the wandering of a young stream."""
_PARTS = 4
"""A window is cut into so many to see how its channels wander."""


@allocating_kernel
def _slots(windows: Windows, members: Array, view: int, until: int, now: int) -> Array:
    """The ring's rows from before a tick that hold anything, newest first."""
    first = max(kept_by(windows.rings, view, now) - windows.rings[Ring.SIZE, view], 0)
    slots, count = np.empty(windows.rings[Ring.SIZE, view], np.int64), 0
    for number in range(kept_by(windows.rings, view, until) - 1, first - 1, -1):
        slots[count] = slot_of(windows.rings, view, number)
        for k in members:
            if windows.states[slots[count], k] != MISSING:
                count += 1
                break
    return slots[:count]


@kernel
def _restart(chain: Chain, j: int, fits: Floats, view: int, k: int, spare: Floats) -> None:
    """Start one channel of the chain again from its median, and independent of the others."""
    residual, core, state, count = chain.cells.residual[j], chain.cells.core[j], chain.cells.state[j], 0
    for i in range(len(state)):
        spare[count] = residual[i]
        count += state[i] != MISSING
    middle = select(spare[:count], count // 2)
    for i in range(count):
        spare[i] = abs(spare[i] - middle)
    # The upper quantile is for a channel with two ordinary levels.
    spread = max(
        1.4826 * select(spare[:count], count // 2),
        select(spare[:count], count * 4 // 5) / 1.5,
        math.sqrt(chain.least[j]),
        1e-6,
    )
    for i in range(len(state)):
        residual[i] = (residual[i] - middle) / spread
        state[i] = MISSING if state[i] == MISSING else OUTLIER if abs(residual[i]) > 4 else CLEAN
        core[i] = residual[i] if state[i] == CLEAN else 0.0
    for other in range(len(chain.mean)):
        chain.covariance[j, other] = chain.covariance[other, j] = other == j
    fits[Fit.MEAN, view, k] += middle * fits[Fit.FITTED_SD, view, k]
    fits[Fit.FITTED_SD, view, k] *= spread
    chain.least[j] /= spread**2


@kernel
def _load(
    chain: Chain, j: int, windows: Windows, slots: Array, fits: Floats, view: int, k: int, misses: Floats
) -> tuple[int, int]:
    """Put a channel's rows into the chain, and the sizes of its misses into `misses`. Count those, and its outliers."""
    mean, inverse, seen, known, outliers = fits[Fit.MEAN, view, k], 1 / fits[Fit.FITTED_SD, view, k], 0, 0, 0
    residual, core, states = chain.cells.residual[j], chain.cells.core[j], chain.cells.state[j]
    for i in range(len(slots)):
        slot = np.uint64(slots[i])
        state, value, expected = windows.states[slot, k], windows.values[slot, k], windows.expected[slot, k]
        e = 0.0 if state == MISSING else (value - mean) * inverse
        if state == CLEAN and abs(e) < 30:
            residual[i], core[i], states[i] = e, e, CLEAN
        else:
            guess = (expected - mean) * inverse
            residual[i], core[i], states[i] = e, guess if abs(guess) < 6 else 0.0, max(state, OUTLIER)
            outliers += state != MISSING
        misses[known] = value - expected
        seen, known = seen + (state != MISSING), known + (state != MISSING and expected == expected)
    chain.readings[j] = seen
    return known, outliers


@kernel
def _wander(misses: Floats, each: float) -> float:
    """From the share of the misses' size in the means of a few long parts, but for the newest, where a drift may start.

    `each` is the misses that one running mean spans. Even the means of white noise have a share, which does not count.
    """
    length, slow, total = len(misses) // (_PARTS + 1), 0.0, 1e-300
    for part in range(1, _PARTS + 1):
        signed = 0.0
        for miss in misses[part * length : (part + 1) * length]:
            signed, total = signed + miss, total + abs(miss)
        slow += abs(signed)
    chance = min(each / max(length, 1), _MOST_CHANCE)
    return (max((slow / total) ** 2 - chance, 0.0) / (1 - chance)) ** 2 if length > 1 else 1.0


@vector_kernel
def _mean_size(x: Floats) -> float:
    total = 0.0
    for i in range(len(x)):
        total += abs(x[i])
    return total / len(x)


@kernel
def _tail(misses: Floats, view: int) -> float:
    """The standard deviation of a normal that has as many far misses as these."""
    count, above = len(misses), int(_TAILS[min(view, BASELINE + 1)] * len(misses)) + 1
    if count < FEWEST:
        return 0.0
    # Sorting out the few that can matter is much quicker than selecting among all.
    bar, far = _FAR * _mean_size(misses), 0
    for i in range(count):
        far += abs(misses[i]) > bar
    bar, far = bar if far >= above else -1.0, 0
    for i in range(count):
        size = misses[np.uint64(far)] = abs(misses[i])
        far += size > bar
    return select(misses[:far], far - above) / quantile(1 - above / (2.0 * count + 2))


@allocating_kernel
def _add_wandering(covariance: Floats, core: Floats) -> None:
    """Add the covariance of the means of the window's parts: what has wandered will go on to new places."""
    (p, n) = core.shape
    means, between = np.empty((p, _PARTS)), np.empty((p, p))
    for j in range(p):
        for part in range(_PARTS):
            total = 0.0
            for i in range(np.uint64(part * n // _PARTS), np.uint64((part + 1) * n // _PARTS)):
                total += core[j, i]
            means[j, part] = total * _PARTS / n
    gram(between, means, False)
    for j in range(p):
        for other in range(p):
            covariance[j, other] += _WANDERING * between[j, other] / _PARTS


@kernel
def _normalise(correlation: Floats, covariance: Floats, sds: Floats) -> None:
    for j in range(len(sds)):
        sds[j] = math.sqrt(covariance[j, j])
    for j in range(len(sds)):
        for other in range(len(sds)):
            correlation[j, other] = covariance[j, other] / (sds[j] * sds[other])


@allocating_kernel
def _install(models: Models, engine: Engine, view: int, chain: Chain, tails: Floats, rows_each: float) -> None:
    """Keep the fit, and make of it a model for the rows to come, which will fit less well than the window's."""
    members, fits, covariance, (p, n) = models.members, models.fits, chain.covariance, chain.cells.core.shape
    sds, wide = np.empty(p), np.empty(p)
    _normalise(models.fitted[view], covariance, sds)
    independent = min(rows_each / LENGTH[view], 1.0)
    borrowed = p / (p + n * independent) if view > BASELINE else 0.0
    for j in range(p):
        for other in range(p):
            prior = models.fitted[PARENT[view], j, other] if PARENT[view] >= 0 else other == j
            covariance[j, other] += borrowed * (prior * sds[j] * sds[other] - covariance[j, other])
        wander = (view > BASELINE) * fits[Fit.WANDER, LEVELS[1], members[j]]
        looseness = (_LOOSENESS[min(view, BASELINE + 1)] + _WANDERING_LOOSENESS * wander) * covariance[j, j]
        if tails[j] and view != RECENT:
            looseness = min(looseness, (_LOOSEST * tails[j] / fits[Fit.FITTED_SD, view, members[j]]) ** 2)
        covariance[j, j] += looseness
    if RECENT < view < NOISES[0]:
        _add_wandering(covariance, chain.cells.core)
    _normalise(models.correlations[view], covariance, wide)
    renew(models, engine, view, covariance)
    for j in range(p):
        k, count = members[j], chain.readings[j] * independent
        if chain.readings[j] < FEWEST:
            continue
        unit = fits[Fit.FITTED_SD, view, k]
        fits[Fit.MEAN, view, k] += chain.mean[j] * unit
        fits[Fit.FITTED_SD, view, k], fits[Fit.SD, view, k] = sds[j] * unit, wide[j] * unit
        variance, crowding = (wide[j] * unit) ** 2 / engine.pivots[view, j], min(p * (1 - borrowed) / count, 0.75)
        overfit = 1.3 * crowding / (1 - crowding) + _FEW_ROWS / count
        tail = min(tails[j] ** 2, _WIDEST_TAIL * variance) if view == RECENT else tails[j] ** 2
        if view in LEVELS:
            tail = max(tail, variance) * (1 + _WANDERING_TAIL * fits[Fit.WANDER, view, k])
        if view <= BASELINE or count >= 2:
            fits[Fit.MARGIN, view, k] = max(overfit * variance, tail - variance)


@entry(allocates=True)
def refit(
    models: Models,
    engine: Engine,
    windows: Windows,
    view: int,
    until: int,
    now: int,
    least: Floats,
    sweeps: int,
    news: float,
    afresh: bool,
    seed: int,
) -> bool:
    """Fit to the rows before tick `until`, with each channel's variance at least `least`; return whether it worked.

    `news` is the share of the window that has come since the last refit.
    """
    members, slots = models.members, _slots(windows, models.members, view, until, now)
    p, n = len(members), len(slots)
    if n < FEWEST:
        return True
    cells = Cells(np.empty((p, n)), np.empty((p, n)), np.empty((p, n), np.int8))
    chain = Chain(cells, np.zeros(p), models.fitted[view].copy(), np.empty(p), np.empty(p), np.empty(p, np.int64))
    spare, tails, key = np.empty(n + 1), np.empty(p), np.zeros(1, np.uint64)
    thinned = min(max(kept_by(windows.rings, view, until) - windows.rings[Ring.SIZE, view], 0) / n, 1.0)
    rows_each = EVERY[view] * (1 + (THINNING - 1) * thinned * (view != RECENT))
    for j in range(p):
        k = members[j]
        known, outliers = _load(chain, j, windows, slots, models.fits, view, k, spare)
        if known >= FEWEST and view in LEVELS:
            models.fits[Fit.WANDER, view, k] = _wander(spare[:known], LENGTH[view] / rows_each)
        tails[j], chain.least[j] = _tail(spare[:known], view), least[k] / models.fits[Fit.FITTED_SD, view, k] ** 2
        new = afresh or models.fits[Fit.MARGIN, view, k] == math.inf
        if view != RECENT and chain.readings[j] >= FEWEST and (new or outliers > _LOST * chain.readings[j]):
            _restart(chain, j, models.fits, view, k, spare)
            sweeps = max(sweeps, 3)
        chain.visited[j] = n if outliers + n - chain.readings[j] > _UNSETTLED * n else int(news * (n - 1)) + 1
    for j in range(p if sweeps > 1 else 0):
        chain.visited[j] = n
    for part in (seed, now, view):
        stir(key, np.uint64(part))
    rate = advance(
        chain, sweeps, scoring_rate(models.rates, view), 0.0 if view == RECENT else DECOUPLING, engine.tail, key
    )
    for j in range(p):
        if not math.isfinite(chain.mean[j] + chain.covariance[j, j]):
            return False
    models.rates[view] = rate
    _install(models, engine, view, chain, tails, rows_each)
    return True
