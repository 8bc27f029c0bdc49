"""The collapsed Gibbs sampler's steps, shared by `fit` and the monitor's refits.

Arrays run channel by channel, (p, n): one channel's cells are independent given the others, so their conditional
means come from one vectorised pass and changing a cell costs O(1).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import HUGE, Tail, draw_outlier, log_clean_density, log_outlier_density
from csm_stream.model.chance import Chance, exponential, normal, uniform
from csm_stream.model.compiling import Array, Floats, allocating_kernel, kernel
from csm_stream.model.linear import cholesky, combine, gram, solve_upper
from csm_stream.model.normal import log_add, logistic

CLEAN, OUTLIER, DECOUPLED, MISSING = 0, 1, 2, 3
_ORDINARY = 2.2
"""Within this many conditional standard deviations, a cell's odds have a simple upper bound."""


class Cells(NamedTuple):
    """The latent state of every cell, each (p, n)."""

    residual: Floats
    """The reading less its mean (e)."""
    core: Floats
    """The Gaussian part (w). An outlier's t, with its sign, is `residual / core`."""
    state: Array


class Prior(NamedTuple):
    degrees: float
    """Of the precision's Wishart prior."""
    scatter: Floats
    """The diagonal of its inverse scale."""
    outliers: float
    clean: float
    """The two shapes of the outlier rate's Beta prior."""
    coefficient_precision: Floats


@kernel
def conditional_means(out: Floats, factors: Floats, core: Floats, precision: Floats, k: int) -> None:
    """Channel `k`'s mean in each row given the other channels."""
    for j in range(len(factors)):
        factors[j] = 0.0 if j == k else -precision[k, j] / precision[k, k]
    combine(out, factors, core)


@kernel
def update_channel(
    cells: Cells,
    k: int,
    means: Floats,
    sd: float,
    rate: float,
    decoupling: float,
    tail: Tail,
    probability: Floats,
    rng: Chance,
) -> None:
    """Draw (z, sign, t) for channel `k` in each row that `means` has, and add its chance to `probability`.

    With an empty `probability`, ordinary clean cells are thinned: only a share of them equal to the bound on their
    odds is looked at, with odds raised to match, which leaves the draw exact. `decoupling` is the prior odds of the
    baseline's third state, and needs unit marginal variances.
    """
    residual, core, state = cells.residual[k], cells.core[k], cells.state[k]
    prior_odds, log_decoupling = math.log(rate / (1 - rate)), math.log(decoupling * sd)
    bound = 1.0 if len(probability) else min((rate / (1 - rate) + decoupling) * math.exp(0.5 * _ORDINARY**2), 1.0)
    stride = -1 / math.log1p(-min(max(bound, 1e-12), 1 - 1e-12))
    wait, inverse = int(stride * exponential(rng)), 1 / sd
    for i in range(len(means)):
        if state[i] == MISSING:
            core[i] = means[i] + sd * normal(rng)
            continue
        e, m, looked_at = residual[i] * inverse, means[i] * inverse, 1.0
        if bound < 1 and state[i] == CLEAN and abs(e - m) < _ORDINARY:
            wait -= 1
            if wait >= 0:
                continue
            wait, looked_at = int(stride * exponential(rng)), bound
        outlier = either = prior_odds + log_outlier_density(tail, e, m)
        if decoupling > 0:
            either = log_add(outlier, log_decoupling + log_clean_density(residual[i]))
        chance = logistic(either - log_clean_density(e - m))
        if len(probability):
            probability[i] += chance
        if uniform(rng) * looked_at >= chance:
            state[i], core[i] = CLEAN, residual[i]
        elif decoupling > 0 and uniform(rng) > math.exp(outlier - either):
            state[i], core[i] = DECOUPLED, means[i] + sd * normal(rng)
        else:
            state[i], core[i] = OUTLIER, sd * draw_outlier(tail, e, m, rng)


@kernel
def shrinkage(cells: Cells, k: int, i: int) -> float:
    """How far a cell's core moves with its residual (1/t). A missing or decoupled cell's core does not."""
    if cells.state[k, i] == CLEAN:
        return 1.0
    if cells.state[k, i] != OUTLIER or abs(cells.residual[k, i]) <= abs(cells.core[k, i]):
        return 1.0 if cells.state[k, i] == OUTLIER else 0.0
    return float(cells.core[k, i] / cells.residual[k, i])


@kernel
def move_mean(cells: Cells, k: int, change: Floats) -> None:
    """Add `change` to channel `k`'s mean in each row, with every t held."""
    for i in range(len(change)):
        cells.core[k, i] -= shrinkage(cells, k, i) * change[i]
        cells.residual[k, i] = min(max(cells.residual[k, i] - change[i], -HUGE), HUGE)


@allocating_kernel
def draw_precision(precision: Floats, scatter: Floats, degrees: float, rng: np.random.Generator) -> None:
    """A Wishart draw with inverse scale `scatter`, which is spent, by Bartlett's decomposition."""
    size = len(scatter)
    cholesky(scatter)
    root, column = np.zeros((size, size)), np.zeros(size)
    for k in range(size):
        for j in range(size):
            column[j] = rng.standard_normal() if j > k else 0.0
        column[k] = math.sqrt(2 * rng.standard_gamma((degrees - k) / 2))
        solve_upper(scatter, column)
        for j in range(size):
            root[j, k] = column[j]
    gram(precision, root, False)


@kernel
def count_outliers(state: Array) -> tuple[int, int]:
    """The number of outliers, and of clean cells."""
    outliers = clean = 0
    for k in range(state.shape[0]):
        for i in range(state.shape[1]):
            outliers += state[k, i] == OUTLIER
            clean += state[k, i] == CLEAN
    return outliers, clean


@kernel
def draw_rate(state: Array, outliers: float, clean: float, rng: np.random.Generator) -> float:
    found = count_outliers(state)
    first, second = rng.standard_gamma(outliers + found[0]), rng.standard_gamma(clean + found[1])
    return min(max(first / (first + second), 1e-200), 1 - 1e-12)


class Draws(NamedTuple):
    """Room for a run's draws. The run starts from the first coefficients and outlier rate."""

    precision: Floats
    coefficients: Floats
    outlier_rate: Floats
    probability: Floats
    """(p, n): the sum of the conditional probabilities. (p, 0) if they are not wanted."""
