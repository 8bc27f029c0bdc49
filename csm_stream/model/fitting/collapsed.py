"""The working sampler of `fit`: collapsed cell updates, a move that swaps blame, and joint conjugate draws."""

from __future__ import annotations

import math

import numpy as np

from csm_stream.model.cell import Tail, draw_outlier, log_outlier_density
from csm_stream.model.compiling import Array, Floats, allocating_kernel, entry, kernel
from csm_stream.model.gibbs import (
    CLEAN,
    MISSING,
    OUTLIER,
    Cells,
    Draws,
    Prior,
    conditional_means,
    draw_precision,
    draw_rate,
    move_mean,
    shrinkage,
    update_channel,
)
from csm_stream.model.linear import add_scaled, cholesky, combine, fill, gram, solve_lower, solve_upper
from csm_stream.model.normal import logistic


@kernel
def _swap_blame(cells: Cells, k: int, precision: Floats, tail: Tail, rng: np.random.Generator) -> None:
    """Pick a partner for channel `k`; in each row where just one of the two is an outlier, draw again which one.

    Single-cell updates cross between weakly tied channels well enough, so a weaker tie gets the move less often.
    """
    total, j, chosen = 0.0, k, 0.0
    for other in range(len(precision)):
        tie = precision[k, other] ** 2 / (precision[k, k] * precision[other, other])
        if other != k and tie > 0.1:
            total += tie
            j, chosen = (other, tie) if rng.random() * total < tie else (j, chosen)
    for i in range(cells.state.shape[1] if rng.random() < chosen**3 else 0):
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
def _draw_normal(precision: Floats, linear: Floats, rng: np.random.Generator) -> None:
    """Turn `linear` into a draw from the normal with this precision and linear term; `precision` is spent."""
    cholesky(precision)
    solve_lower(precision, linear)
    for j in range(len(linear)):
        linear[j] += rng.standard_normal()
    solve_upper(precision, linear)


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
    gram(products, scaled, False)
    for k in range(p):
        for j in range(p):
            for a in range(d):
                for b in range(d):
                    joint[index[k, a], index[j, b]] += precision[k, j] * products[k * d + a, j * d + b]
    for j in range(len(step)):
        joint[j, j] += prior.coefficient_precision[j]
        step[j] -= prior.coefficient_precision[j] * coefficients[j]
    _draw_normal(joint, step, rng)
    add_scaled(coefficients, 1.0, step)
    for k in range(p):
        fill(pulled, 0.0)
        for a in range(d):
            add_scaled(pulled, step[index[k, a]], design[k, a])
        move_mean(cells, k, pulled)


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
        gram(scatter, cells.core, False)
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
                _swap_blame(cells, k, precision, tail, rng)
            else:
                for i in range(n):
                    if cells.state[k, i] == MISSING:
                        cells.core[k, i] = means[i] + sd * rng.standard_normal()
