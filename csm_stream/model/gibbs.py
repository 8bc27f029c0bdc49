"""The collapsed Gibbs sampler's steps, shared by `fit` and the monitor's refits.

Arrays run channel by channel, (p, n): one channel's cells are independent given the others, so their conditional
means come from one vectorised pass and changing a cell costs O(1).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import HUGE, Tail, draw_outlier, log_clean_density, log_outlier_density
from csm_stream.model.compiling import Array, Floats, allocating_kernel, entry, kernel
from csm_stream.model.linear import add_scaled, cholesky, combine, fill, gram, solve_lower, solve_upper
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
    rng: np.random.Generator,
) -> None:
    """Draw (z, sign, t) for each of channel `k`'s cells, and add its conditional probability to `probability`.

    With an empty `probability`, ordinary clean cells are thinned: only a share of them equal to the bound on their
    odds is looked at, with odds raised to match, which leaves the draw exact. `decoupling` is the prior odds of the
    baseline's third state, and needs unit marginal variances.
    """
    residual, core, state = cells.residual[k], cells.core[k], cells.state[k]
    prior_odds, log_decoupling = math.log(rate / (1 - rate)), math.log(decoupling * sd)
    bound = 1.0 if len(probability) else min((rate / (1 - rate) + decoupling) * math.exp(0.5 * _ORDINARY**2), 1.0)
    stride = -1 / math.log1p(-min(max(bound, 1e-12), 1 - 1e-12))
    wait, inverse = int(stride * rng.standard_exponential()), 1 / sd
    for i in range(len(residual)):
        if state[i] == MISSING:
            core[i] = means[i] + sd * rng.standard_normal()
            continue
        e, m, looked_at = residual[i] * inverse, means[i] * inverse, 1.0
        if bound < 1 and state[i] == CLEAN and abs(e - m) < _ORDINARY:
            wait -= 1
            if wait >= 0:
                continue
            wait, looked_at = int(stride * rng.standard_exponential()), bound
        outlier = either = prior_odds + log_outlier_density(tail, e, m)
        if decoupling > 0:
            either = log_add(outlier, log_decoupling + log_clean_density(residual[i]))
        chance = logistic(either - log_clean_density(e - m))
        if len(probability):
            probability[i] += chance
        if rng.random() * looked_at >= chance:
            state[i], core[i] = CLEAN, residual[i]
        elif decoupling > 0 and rng.random() > math.exp(outlier - either):
            state[i], core[i] = DECOUPLED, means[i] + sd * rng.standard_normal()
        else:
            state[i], core[i] = OUTLIER, sd * draw_outlier(tail, e, m, rng)


@kernel
def swap_blame(cells: Cells, k: int, precision: Floats, tail: Tail, rng: np.random.Generator) -> None:
    """Pick a partner for channel `k`; in each row where just one of the two is an outlier, draw again which one."""
    total, j = 0.0, k
    for other in range(len(precision)):
        tie = precision[k, other] ** 2 / (precision[k, k] * precision[other, other])
        if other != k and tie > 0.1:
            total += tie
            j = other if rng.random() * total < tie else j
    for i in range(cells.state.shape[1] if j != k else 0):
        if cells.state[k, i] + cells.state[j, i] != OUTLIER:
            continue
        bad, good = (k, j) if cells.state[k, i] == OUTLIER else (j, k)
        if abs(cells.residual[bad, i]) > 1e4:
            continue
        pull_bad = pull_good = 0.0
        for other in range(len(precision)):
            if other != k and other != j:
                pull_bad += precision[bad, other] * cells.core[other, i]
                pull_good += precision[good, other] * cells.core[other, i]
        stay, _ = _lone_outlier(cells, i, bad, good, pull_bad, pull_good, precision, tail)
        move, mean = _lone_outlier(cells, i, good, bad, pull_good, pull_bad, precision, tail)
        if rng.random() < logistic(move - stay):
            root = math.sqrt(precision[good, good])
            cells.state[bad, i], cells.core[bad, i] = CLEAN, cells.residual[bad, i]
            cells.state[good, i] = OUTLIER
            cells.core[good, i] = draw_outlier(tail, cells.residual[good, i] * root, mean * root, rng) / root


@kernel
def _lone_outlier(
    cells: Cells, i: int, bad: int, good: int, pull_bad: float, pull_good: float, precision: Floats, tail: Tail
) -> tuple[float, float]:
    """The log weight of a pair with `bad` an outlier and `good` clean, and the outlier's conditional mean."""
    e, root = cells.residual[good, i], math.sqrt(precision[bad, bad])
    mean = -(pull_bad + precision[bad, good] * e) / precision[bad, bad]
    gaussian = 0.5 * (mean * root) ** 2 - e * (0.5 * precision[good, good] * e + pull_good)
    return gaussian + log_outlier_density(tail, cells.residual[bad, i] * root, mean * root), mean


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


@kernel
def draw_normal(precision: Floats, linear: Floats, rng: np.random.Generator) -> None:
    """Turn `linear` into a draw from the normal with this precision and linear term; `precision` is spent."""
    cholesky(precision)
    solve_lower(precision, linear)
    for j in range(len(linear)):
        linear[j] += rng.standard_normal()
    solve_upper(precision, linear)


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
    gram(precision, root)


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


@allocating_kernel
def _draw_coefficients(
    cells: Cells,
    design: Floats,
    index: Array,
    coefficients: Floats,
    precision: Floats,
    prior: Prior,
    rng: np.random.Generator,
) -> None:
    """One joint draw. Channel `k`'s mean is `coefficients[index[k]] @ design[k]`."""
    p, d, n = design.shape
    scaled, products, pulled = np.zeros((p * d, n)), np.zeros((p * d, p * d)), np.zeros(n)
    joint, step = np.zeros((len(coefficients), len(coefficients))), np.zeros(len(coefficients))
    for k in range(p):
        combine(pulled, precision[k], cells.core)
        for i in range(n):
            shrink = shrinkage(cells, k, i)
            for a in range(d):
                scaled[k * d + a, i] = shrink * design[k, a, i]
                step[index[k, a]] += scaled[k * d + a, i] * pulled[i]
    gram(products, scaled)
    for k in range(p):
        for j in range(p):
            for a in range(d):
                for b in range(d):
                    joint[index[k, a], index[j, b]] += precision[k, j] * products[k * d + a, j * d + b]
    for j in range(len(step)):
        joint[j, j] += prior.coefficient_precision[j]
        step[j] -= prior.coefficient_precision[j] * coefficients[j]
    draw_normal(joint, step, rng)
    add_scaled(coefficients, 1.0, step)
    for k in range(p):
        fill(pulled, 0.0)
        for a in range(d):
            add_scaled(pulled, step[index[k, a]], design[k, a])
        move_mean(cells, k, pulled)


class Draws(NamedTuple):
    """Room for a run's draws. The run starts from the first coefficients and outlier rate."""

    precision: Floats
    coefficients: Floats
    outlier_rate: Floats
    probability: Floats
    """(p, n): the sum of the conditional probabilities. (p, 0) if they are not wanted."""


@entry(allocates=True)
def run_collapsed(
    cells: Cells, design: Floats, index: Array, prior: Prior, tail: Tail, draws: Draws, rng: np.random.Generator
) -> None:
    """Fill `draws`. An outlier rate that starts at zero stays there, which is the Gaussian model."""
    p, n = cells.core.shape
    scatter, means, factors = np.zeros((p, p)), np.zeros(n), np.zeros(p)
    rate = draws.outlier_rate[0]
    for step in range(len(draws.precision)):
        precision, coefficients = draws.precision[step], draws.coefficients[step]
        for j in range(len(coefficients)):
            coefficients[j] = draws.coefficients[max(step - 1, 0), j]
        gram(scatter, cells.core)
        for k in range(p):
            scatter[k, k] += prior.scatter[k]
        draw_precision(precision, scatter, prior.degrees + n, rng)
        if len(coefficients):
            _draw_coefficients(cells, design, index, coefficients, precision, prior, rng)
        if rate > 0:
            rate = draw_rate(cells.state, prior.outliers, prior.clean, rng)
        draws.outlier_rate[step] = rate
        for k in range(p):
            conditional_means(means, factors, cells.core, precision, k)
            sd = 1 / math.sqrt(precision[k, k])
            if rate > 0:
                update_channel(cells, k, means, sd, rate, 0.0, tail, draws.probability[k], rng)
                swap_blame(cells, k, precision, tail, rng)
            else:
                for i in range(n):
                    if cells.state[k, i] == MISSING:
                        cells.core[k, i] = means[i] + sd * rng.standard_normal()
