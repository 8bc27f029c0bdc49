"""A refit: a few Gibbs sweeps that go on from the state where the last ones stopped.

It differs from `fit` in two ways. Each channel's coefficients are drawn from that channel's own regression, which
costs O(p) where the joint draw costs O(p^3) and cannot stall on channels that copy each other. And the last step
takes conditional means in place of draws, since one model is wanted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import Tail
from csm_stream.model.compiling import Floats, allocating_kernel, entry, kernel, vector_kernel
from csm_stream.model.gibbs import (
    CLEAN,
    DECOUPLED,
    MISSING,
    Cells,
    conditional_means,
    count_outliers,
    draw_precision,
    draw_rate,
    move_mean,
    shrinkage,
    update_channel,
)
from csm_stream.model.linear import add_scaled, cholesky, combine, copy, dot, gram, invert, solve_lower, solve_upper

FEWEST = 8
"""With fewer readings than this in the window, a channel keeps its coefficients and its variance."""
_RATE_PRIOR = 2.0, 1000.0
_BLOCKS = 12


class Chain(NamedTuple):
    """One view's window and parameters, in units that make the starting variances 1."""

    cells: Cells
    design: Floats
    """(p, d, n). Column 0 is the intercept's."""
    coefficients: Floats
    prior: Floats
    """(p, 2, d): each coefficient's prior mean and precision."""
    covariance: Floats
    noise: Floats
    """Each channel's variance from rounding, which no other channel explains."""
    least: Floats
    """Each channel's least variance."""
    checks: Floats
    """Filled in, (3, p): readings; the mean square of their deviations, clipped; and the share of it that is slow."""


class Plan(NamedTuple):
    sweeps: int
    rate: float
    decoupling: float
    lags: int
    """Columns repeat in groups of `lags + 1`, by lag. If `lags` is not 0, each channel drops those that do not pay."""
    impute: bool
    """Whether missing cells count in the regression, which keeps the means of channels with long gaps in line."""


@vector_kernel
def _check(chain: Chain, k: int, means: Floats, sd: float) -> None:
    n, count, squares, slow, inverse = len(means), 0.0, 0.0, 0.0, 1 / sd
    residual, state = chain.cells.residual[k], chain.cells.state[k]
    for block in range(_BLOCKS):
        total = seen = 0.0
        for i in range(np.uint64(block * n // _BLOCKS), np.uint64((block + 1) * n // _BLOCKS)):
            deviation = (residual[i] - means[i]) * inverse
            deviation = 5.0 if deviation > 5 else -5.0 if deviation < -5 else deviation
            present = 0.0 if state[i] == MISSING else 1.0
            total, squares, seen = total + present * deviation, squares + present * deviation**2, seen + present
        count, slow = count + seen, slow + total * total / max(seen, 1.0)
    chain.checks[0, k], chain.checks[1, k] = count, squares / max(count, 1.0)
    chain.checks[2, k] = slow / max(squares, 1e-12)


@kernel
def _solve(
    factor: Floats, solution: Floats, products: Floats, now: Floats, prior: Floats, lags: int, kept: int
) -> float:
    """Factor the regression with the lags past `kept` left out, and half solve it; return the squares it explains."""
    d, explained = len(now), 0.0
    for a in range(d):
        copy(factor[a], products[a, :d])
        steady = 1e-10 * products[a, a] + 1e-200  # holds copies among the regressors where they are
        factor[a, a] += steady + prior[1, a]
        solution[a] = products[d, a] + dot(now, products[a]) + steady * now[a] + prior[1, a] * prior[0, a]
    for a in range(d):
        if lags and a % (lags + 1) > kept:
            for b in range(d):
                factor[a, b] = factor[b, a] = 0.0
            factor[a, a], solution[a] = 1e200, 0.0
        else:
            explained -= prior[1, a] * prior[0, a] ** 2
    cholesky(factor)
    solve_lower(factor, solution)
    return explained + dot(solution, solution)


@allocating_kernel
def _update_coefficients(chain: Chain, plan: Plan, last: bool, rng: np.random.Generator) -> None:
    cells, (p, d, n) = chain.cells, chain.design.shape
    scaled, products, factor, step = np.empty((d + 1, n)), np.zeros((d + 1, d + 1)), np.zeros((d, d)), np.zeros(d)
    for k in range(p):
        now, free = chain.coefficients[k], plan.impute
        if chain.checks[0, k] < FEWEST + d:
            continue
        for a in range(d):
            copy(scaled[a], chain.design[k, a])
        copy(scaled[d], cells.core[k])
        for i in range(n):
            if cells.state[k, i] != CLEAN and not (free and cells.state[k, i] >= DECOUPLED):
                shrink = shrinkage(cells, k, i)
                for a in range(d):
                    scaled[a, i] *= shrink
        gram(products, scaled)
        for a in range(d + 1):
            for b in range(d + 1):
                products[a, b] /= chain.covariance[k, k]
        kept, best = 0, -math.inf
        for order in range(plan.lags + 1 if plan.lags else 0):
            # Each coefficient has to pay for itself, at half the price that the Bayesian information criterion asks.
            price = 0.5 * math.log(chain.checks[0, k]) * order * d / (plan.lags + 1)
            gain = _solve(factor, step, products, now, chain.prior[k], plan.lags, order) - price
            if gain > best:
                kept, best = order, gain
        _solve(factor, step, products, now, chain.prior[k], plan.lags, kept)
        for a in range(0 if last else d):
            step[a] += rng.standard_normal()
        solve_upper(factor, step)
        add_scaled(step, -1.0, now)
        add_scaled(now, 1.0, step)
        combine(scaled[0], step, chain.design[k])
        move_mean(cells, k, scaled[0])
        for i in range(n if free else 0):
            if cells.state[k, i] >= DECOUPLED:
                cells.core[k, i] -= scaled[0, i]


@kernel
def _update_covariance(chain: Chain) -> None:
    covariance, (p, n) = chain.covariance, chain.cells.core.shape
    gram(covariance, chain.cells.core)
    # A ridge that keeps copies apart by a hair, and grows when the channels near the rows in number.
    ridge = 1e-6 + min(0.3 * (p / n) ** 4, 1.0)
    for k in range(p):
        variance = covariance[k, k] / n * (1 + ridge) + chain.noise[k] * chain.checks[0, k] / n
        covariance[k, k] = n * max(variance, chain.least[k], 1e-8)
    for k in range(p):
        keep = math.sqrt(n / covariance[k, k]) if chain.checks[0, k] < FEWEST else 1.0
        for j in range(p):
            covariance[k, j] *= keep
            covariance[j, k] *= keep
    for k in range(p):
        for j in range(p):
            covariance[k, j] /= n


@entry(allocates=True)
def advance(chain: Chain, plan: Plan, tail: Tail, rng: np.random.Generator) -> float:
    """Sweep over the cells and parameters; return the outlier rate."""
    cells, (p, n) = chain.cells, chain.cells.core.shape
    precision, root, spent = np.zeros((p, p)), np.zeros((p, p)), chain.covariance.copy()
    means, factors, unwanted, rate = np.zeros(n), np.zeros(p), np.zeros(0), plan.rate
    invert(precision, root, spent)
    for sweep in range(plan.sweeps):
        last = sweep == plan.sweeps - 1
        for k in range(p):
            conditional_means(means, factors, cells.core, precision, k)
            sd = 1 / math.sqrt(precision[k, k])
            _check(chain, k, means, sd)
            update_channel(cells, k, means, sd, rate, plan.decoupling, tail, unwanted, rng)
        _update_coefficients(chain, plan, last, rng)
        _update_covariance(chain)
        if not last:
            # The mean of this draw's inverse is the covariance, so that absent channels neither swell nor shrink.
            for k in range(p):
                for j in range(p):
                    spent[k, j] = n * chain.covariance[k, j]
            draw_precision(precision, spent, n + p + 1.0, rng)
            rate = draw_rate(cells.state, _RATE_PRIOR[0], _RATE_PRIOR[1], rng)
    outliers, clean = count_outliers(cells.state)
    return (outliers + _RATE_PRIOR[0]) / (outliers + clean + _RATE_PRIOR[0] + _RATE_PRIOR[1])
