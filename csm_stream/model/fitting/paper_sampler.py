"""The paper's own sampler, as its supplement gives it. It shares no step with the collapsed one, which it checks.

Given theta, a normal augmentation of the scaled precision, each cell's (z, sign) is drawn by itself. Given a slice
variable, a row's outlying 1/t are truncated normal, and are drawn by exact Hamiltonian Monte Carlo (Pakman and
Paninski 2014). The signs stay fixed in that step, which makes its region a box.
"""

from __future__ import annotations

import math

import numpy as np

from csm_stream.model.cell import HUGE, TINY, Tail
from csm_stream.model.compiling import Array, Floats, allocating_kernel, entry, kernel
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER, Cells, Draws, Prior
from csm_stream.model.linear import cholesky, dot, solve_lower, solve_upper

_MOST_BOUNCES = 1000


@kernel
def _time_to_wall(cosine: float, sine: float, wall: float) -> float:
    """When `cosine cos(t) + sine sin(t)` next rises through `wall`."""
    amplitude = math.hypot(cosine, sine)
    if amplitude <= abs(wall):
        return math.inf
    time = math.atan2(sine, cosine) - math.acos(wall / amplitude)
    # Rounding can put a point that is leaving just beyond the wall.
    return 0.0 if -1e-9 < time < 0 and sine > 0 else time % (2 * math.pi)


@allocating_kernel
def bounce(position: Floats, precision: Floats, linear: Floats, box: Floats, rng: np.random.Generator) -> None:
    """One exact HMC move of a normal kept in a box, (2, size). A path with too many bounces is rejected."""
    size = len(position)
    cholesky(precision)
    solve_lower(precision, linear)
    solve_upper(precision, linear)
    offset, velocity, normal = np.zeros(size), np.zeros(size), np.zeros(size)
    for k in range(size):
        offset[k], velocity[k] = position[k] - linear[k], rng.standard_normal()
    solve_upper(precision, velocity)
    left = math.pi / 2
    for _ in range(_MOST_BOUNCES):
        time, wall = left, -1
        for k in range(size):
            up = _time_to_wall(offset[k], velocity[k], box[1, k] - linear[k])
            down = _time_to_wall(-offset[k], -velocity[k], linear[k] - box[0, k])
            if min(up, down) < time:
                time, wall = min(up, down), k
        cosine, sine = math.cos(time), math.sin(time)
        for k in range(size):
            offset[k], velocity[k] = offset[k] * cosine + velocity[k] * sine, velocity[k] * cosine - offset[k] * sine
        if wall < 0:
            for k in range(size):
                position[k] = min(max(linear[k] + offset[k], box[0, k]), box[1, k])
            return
        left -= time
        for k in range(size):
            normal[k] = k == wall
        solve_lower(precision, normal)
        push = 2 * velocity[wall] / dot(normal, normal)
        solve_upper(precision, normal)
        for k in range(size):
            velocity[k] -= push * normal[k]


@entry(allocates=True)
def _draw_sizes(cells: Cells, precision: Floats, gamma: float, rng: np.random.Generator) -> None:
    """Each row's outlying 1/t, scaled by the residuals (so, their cores) to keep a huge residual from overflowing."""
    p, n = cells.core.shape
    chosen = np.zeros(p, np.int64)
    for i in range(n):
        size = 0
        for k in range(p):
            if cells.state[k, i] == OUTLIER:
                chosen[size] = k
                size += 1
        if not size:
            continue
        position, linear, box, block = np.zeros(size), np.zeros(size), np.zeros((2, size)), np.zeros((size, size))
        for a in range(size):
            k = chosen[a]
            limit, core = max(abs(cells.residual[k, i]), TINY), cells.core[k, i]
            depth = 1 + math.log(limit) - math.log(max(abs(core), 1e-300))
            floor = math.exp(math.log(limit) + 1 - depth * (1 - rng.random()) ** (-1 / (1 + gamma)))
            position[a] = core
            box[0, a], box[1, a] = (floor, limit) if core > 0 else (-limit, -floor)
            for j in range(p):
                linear[a] -= 0.0 if cells.state[j, i] == OUTLIER else precision[k, j] * cells.core[j, i]
            for b in range(size):
                block[a, b] = precision[k, chosen[b]]
            # The supplement's zeta, with delta = 1.
            block[a, a] += 1 / limit / limit
            linear[a] += (core / limit + rng.standard_normal()) / limit
        bounce(position, block, linear, box, rng)
        for a in range(size):
            cells.core[chosen[a], i] = position[a]


def _reciprocals(cells: Cells) -> Floats:
    """1/t for every cell, and 0 for a missing one."""
    ratio = cells.core / np.where(cells.residual == 0, TINY, cells.residual)
    return np.where(cells.state == OUTLIER, ratio.clip(-1, 1), cells.state == CLEAN)


def _draw_states(cells: Cells, precision: Floats, rate: float, tail: Tail, rng: np.random.Generator) -> Floats:
    """Draw theta and then every (z, sign); return each cell's conditional probability of being an outlier."""
    root = np.sqrt(np.diag(precision))[:, None]
    values, vectors = np.linalg.eigh(precision / root / root.T)
    c = values[-1] + 1e-8
    gaps, shape = (c - values)[:, None], cells.core.shape
    theta = vectors @ (gaps * (vectors.T @ (root * cells.core)) + np.sqrt(gaps) * rng.standard_normal(shape)) / c
    from_prior = np.exp(1 - (1 - rng.random(shape)) ** (-1 / tail.gamma))
    size = np.where(cells.state == OUTLIER, abs(_reciprocals(cells)), from_prior)
    cores = np.stack([cells.residual, size * cells.residual, -size * cells.residual])
    shares = [1 - rate, rate, 0] if tail.one_sided else [1 - rate, rate / 2, rate / 2]
    logs = np.log(shares)[:, None, None] - 0.5 * c * (root * cores - theta).clip(-1e100, 1e100) ** 2
    logs[1:] += np.log(size)
    bounds = np.exp(logs - logs.max(0)).cumsum(0)
    picked = (rng.random(shape) * bounds[2] > bounds[:2]).sum(0)
    missing = cells.state == MISSING
    free = (theta + rng.standard_normal(shape) / math.sqrt(c)) / root
    cells.core[:] = np.where(missing, free, np.choose(picked, cores))
    cells.state[:] = np.where(missing, MISSING, picked > 0)
    return np.asarray(1 - bounds[0] / bounds[2])


def _draw_step(
    cells: Cells, design: Floats, index: Array, now: Floats, precision: Floats, prior: Prior, rng: np.random.Generator
) -> Floats:
    """The change that takes the coefficients to their next draw."""
    p, d, n = design.shape
    reciprocals = _reciprocals(cells)
    scaled, spots = (design * reciprocals[:, None]).reshape(p * d, n), index.ravel()
    joint = np.diag(prior.coefficient_precision)
    np.add.at(joint, (spots[:, None], spots), scaled @ scaled.T * precision.repeat(d, 0).repeat(d, 1))
    pull = np.bincount(spots, (scaled * (precision @ cells.core).repeat(d, 0)).sum(1), len(now))
    noise = np.linalg.cholesky(joint) @ rng.standard_normal(len(now))
    step = np.linalg.solve(joint, pull - prior.coefficient_precision * now + noise)
    change = np.einsum("kd,kdn->kn", step[index], design)
    cells.core[:] -= reciprocals * change
    cells.residual[:] = (cells.residual - change).clip(-HUGE, HUGE)
    return np.asarray(step, np.float64)


def run_paper(
    cells: Cells, design: Floats, index: Array, prior: Prior, tail: Tail, draws: Draws, rng: np.random.Generator
) -> None:
    """Fill `draws`, as `run_collapsed` does."""
    p, n = cells.core.shape
    rate, coefficients = float(draws.outlier_rate[0]), draws.coefficients[0].copy()
    for step in range(len(draws.precision)):
        bartlett = np.tril(rng.standard_normal((p, p)), -1)
        bartlett += np.diag(np.sqrt(rng.chisquare(prior.degrees + n - np.arange(p))))
        root = np.linalg.solve(np.linalg.cholesky(cells.core @ cells.core.T + np.diag(prior.scatter)).T, bartlett)
        precision = root @ root.T
        with np.errstate(divide="ignore", over="ignore"):
            if len(coefficients):
                coefficients += _draw_step(cells, design, index, coefficients, precision, prior, rng)
            if rate > 0:
                counts = np.bincount(cells.state.ravel(), minlength=2)
                rate = min(max(rng.beta(prior.outliers + counts[1], prior.clean + counts[0]), 1e-200), 1 - 1e-12)
            probability = _draw_states(cells, precision, rate, tail, rng)
        _draw_sizes(cells, precision, tail.gamma, rng)
        draws.precision[step], draws.coefficients[step], draws.outlier_rate[step] = precision, coefficients, rate
        if draws.probability.size:
            draws.probability[:] += probability
