"""The joint conditional of a small block of cells: a sum over the block's explanations.

An explanation is the set of cells that are not clean, held as a bit mask. A depth-first search with an upper bound
lists those that could matter. Each one's integral over `w` is then taken by sequential truncation, on more points
the more its weight decides. This crosses between explanations that no change of a single cell connects.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import (
    TINY,
    Tail,
    log_clean_density,
    log_constant,
    log_mean_weight,
    log_outlier_density,
    log_weight,
    lowest,
)
from csm_stream.model.compiling import Array, Floats, kernel, vector_kernel
from csm_stream.model.linear import copy, toggle
from csm_stream.model.normal import LOG_ROOT_TWO_PI, log_add, quantile, truncated

LARGEST = 12
_MOST_EXPLANATIONS = 512
_MARGIN = 5.5
"""An explanation whose bound is this far below the best one, in logs, is left out."""
_POINTS = 96
_FARTHEST_CLEAN = 8.0
_STRIDES = np.sqrt([5 / 4, 2, 3, 7, 11, 13, 17, 19, 23, 29, 31, 37]) % 1 + np.eye(LARGEST)[0] / 2
"""Strides of a Kronecker sequence: the golden ratio, then roots of primes."""

_CELL = np.dtype(
    [
        ("index", "i8"),  # in the row
        ("residual", "f8"),
        ("mean", "f8"),  # under the present explanation
        ("decoupled", "f8"),  # log weight of being decoupled
        ("probability", "f8"),
        ("ceiling", "f8"),  # bound on the log weight of not being clean
        ("rest", "f8"),  # bound on the log weight of this cell and all later ones
        ("tried", "i8"),  # branches taken at this depth
        ("level", "i8"),  # which Gaussian holds at this depth
        ("clean", "f8"),  # log density of the clean cells above this depth
        ("bound", "f8"),  # the same, with the others' ceilings
        ("order", "i8"),
        ("room", "f8"),
        ("normal", "f8"),
    ]
)
_EXPLANATION = np.dtype([("mask", "i8"), ("log_weight", "f8"), ("points", "f8")])


class Block(NamedTuple):
    """Working space."""

    cells: Array
    gaussians: Floats
    """By level, the cells' covariance given the clean ones so far, with their mean in the last row."""
    factor: Floats
    explanations: Array


class Rules(NamedTuple):
    """The prior of a cell's state, as log odds against being clean, and the offset of the quadrature points."""

    tail: Tail
    outlier: float
    decoupled: float
    """Minus infinity in the paper's model."""
    either: float
    """The two together."""
    offset: float
    work: int
    """The cap on one row's block updates, in steps of a few dozen nanoseconds."""
    sweeps: int
    """Of a sampled row. With 0, explanations are summed."""


def new_block() -> Block:
    square = (LARGEST + 1, LARGEST + 1)
    return Block(
        np.zeros(LARGEST + 1, _CELL),
        np.zeros((LARGEST + 1, *square)),
        np.zeros(square),
        np.zeros(_MOST_EXPLANATIONS, _EXPLANATION),
    )


@kernel
def log_not_clean(rules: Rules, e: float, mean: float, sd: float, decoupled: float) -> float:
    """The log weight of one cell's not being clean, with its density in conditional standard deviations."""
    weight = rules.outlier + log_outlier_density(rules.tail, e / sd, mean / sd)
    return log_add(weight, decoupled + math.log(sd)) if decoupled > -math.inf else weight


@vector_kernel
def _observe(gaussians: Floats, level: int, size: int, k: int, e: float) -> float:
    """Condition on cell `k` being clean, into the next level; return its log density."""
    variance = max(gaussians[level, k, k], 1e-18)
    gap = e - gaussians[level, LARGEST, k]
    density = log_clean_density(gap / math.sqrt(variance)) - 0.5 * math.log(variance)
    if density > -1e12:
        before, after, inverse = gaussians[level], gaussians[level + 1], 1 / variance
        ties = before[k]
        for i in range(size + 1):
            old, new = before[i if i < size else LARGEST], after[i if i < size else LARGEST]
            factor = (ties[i] if i < size else -gap) * inverse
            for j in range(LARGEST):
                new[j] = old[j] - factor * ties[j]
    return density


@kernel
def _arrange(block: Block, gaussian: Floats, size: int, mask: int) -> int:
    """Order the cells of `mask` from the most tightly truncated, and factor their covariance in that order."""
    cells, factor, count = block.cells, block.factor, 0
    for k in range(size):
        if mask >> k & 1:
            room = (abs(cells[k]["residual"]) - abs(gaussian[LARGEST, k])) / math.sqrt(max(gaussian[k, k], 1e-18))
            at = count
            while at > 0 and cells[at - 1]["room"] > room:
                cells[at]["order"], cells[at]["room"] = cells[at - 1]["order"], cells[at - 1]["room"]
                at -= 1
            cells[at]["order"], cells[at]["room"] = k, room
            count += 1
    for i in range(count):
        for j in range(i + 1):
            left = gaussian[cells[i]["order"], cells[j]["order"]]
            for earlier in range(j):
                left -= factor[i, earlier] * factor[j, earlier]
            factor[i, j] = math.sqrt(max(left, 1e-18)) if i == j else left / factor[j, j]
    return count


@kernel
def _step(rules: Rules, e: float, mean: float, sd: float, decoupled: float, u: float) -> tuple[float, float]:
    """One cell's `w` at quantile `u`, as a standard normal, and the log weight that this adds to the point."""
    sign = 1.0 if e >= 0 else -1.0
    a, b = max(abs(e) / sd, TINY), sign * mean / sd
    if decoupled == -math.inf:
        x, log_mass = truncated(lowest(rules.tail, a) - b, a - b, u)
        return sign * x, rules.outlier + log_constant(rules.tail, a * sd) + log_mass + log_weight(rules.tail, a, b + x)
    total = log_not_clean(rules, e, mean, sd, decoupled) - math.log(sd)
    free = math.exp(decoupled - total)
    if u < free:
        return quantile(u / free), total
    x, _ = truncated(lowest(rules.tail, a) - b, a - b, (u - free) / (1 - free))
    return sign * x, total + log_weight(rules.tail, a, b + x) - log_mean_weight(rules.tail, a, b)


@kernel
def _integrate(block: Block, rules: Rules, gaussian: Floats, count: int, points: int) -> float:
    """The log weight of the arranged cells. The last one is read from the table, so one cell is exact."""
    cells, factor, total = block.cells, block.factor, -math.inf
    for point in range(points):
        weight = 0.0
        for i in range(count):
            k = cells[i]["order"]
            mean, sd, cell = gaussian[LARGEST, k], factor[i, i], cells[k]
            for j in range(i):
                mean += factor[i, j] * cells[j]["normal"]
            if i == count - 1:
                weight += log_not_clean(rules, cell["residual"], mean, sd, cell["decoupled"]) - math.log(sd)
            else:
                x = (point + rules.offset) * (_STRIDES[i] if i else 1 / points)
                u = min(max(x - math.floor(x), 1e-12), 1 - 1e-12)
                cells[i]["normal"], gain = _step(rules, cell["residual"], mean, sd, cell["decoupled"], u)
                weight += gain
        total = log_add(total, weight)
    return total - math.log(points)


@kernel
def _tighter_bound(block: Block, rules: Rules, gaussian: Floats, count: int) -> float:
    """Bound the arranged cells' weight by how far `w` reaches, and by the mass that the tightest one keeps."""
    total = 0.0
    for i in range(count):
        k = block.cells[i]["order"]
        cell = block.cells[k]
        a, sd = max(abs(cell["residual"]), TINY), math.sqrt(max(gaussian[k, k], 1e-18))
        bound = log_constant(rules.tail, a) + log_weight(rules.tail, a, abs(gaussian[LARGEST, k]) + 1.5 * sd)
        if i == 0 and block.cells[0]["room"] < 0:
            bound -= 0.5 * block.cells[0]["room"] ** 2
        total += log_add(rules.outlier + min(bound, -math.log(block.factor[i, i]) - LOG_ROOT_TWO_PI), cell["decoupled"])
    return total


@kernel
def _search(block: Block, rules: Rules, size: int, first: int, allowance: int) -> tuple[int, int]:
    """List the explanations that could matter, `first` first, with rough weights; also return the work done."""
    cells, found, work, best = block.cells, 0, 0, -math.inf
    depth = mask = 0
    cells[0]["tried"] = cells[0]["level"] = 0
    cells[0]["clean"] = cells[0]["bound"] = 0.0
    while depth >= 0 and found < _MOST_EXPLANATIONS and (work < allowance or not found):
        cell = cells[depth]
        if depth == size:
            gaussian = block.gaussians[cell["level"]]
            count = _arrange(block, gaussian, size, mask)
            bound = cell["clean"] + _tighter_bound(block, rules, gaussian, count)
            work += 2 * count
            if bound > best - _MARGIN or not found:
                points = 1 if count < 2 else 2 if bound < best - 3 else 6
                weight = cell["clean"] + _integrate(block, rules, gaussian, count, points)
                block.explanations[found]["mask"], block.explanations[found]["log_weight"] = mask, weight
                found, work, best = found + 1, work + 3 * count * points, max(best, weight)
            depth -= 1
        elif cell["tried"] == 2:
            depth -= 1
        else:
            below, clean = cells[depth + 1], (first >> depth & 1) == cell["tried"]
            cell["tried"] += 1
            work += 1
            if clean:
                gain = _observe(block.gaussians, cell["level"], size, depth, cell["residual"])
                mask &= ~(1 << depth)
            else:
                gain = cell["ceiling"]
                mask |= 1 << depth
            if gain > -1e12 and cell["bound"] + gain + below["rest"] > best - _MARGIN:
                below["tried"], below["level"] = 0, cell["level"] + clean
                below["clean"], below["bound"] = cell["clean"] + (gain if clean else 0.0), cell["bound"] + gain
                depth += 1
    return found, work


@kernel
def _log_total(block: Block, found: int) -> float:
    total = -math.inf
    for n in range(found):
        total = log_add(total, block.explanations[n]["log_weight"])
    return total


@kernel
def _refine(block: Block, rules: Rules, size: int, found: int, allowance: int) -> int:
    """Integrate again, more finely, each explanation whose weight decides a probability."""
    total, work, wanted = _log_total(block, found), 0, 1.0
    for explanation in block.explanations[:found]:
        share, count = math.exp(explanation["log_weight"] - total), 0
        for k in range(size):
            count += explanation["mask"] >> k & 1
        explanation["points"] = _POINTS * (count - 1) * math.sqrt(max(share * (1 - share), 0.0))
        wanted += 3 * count * explanation["points"] if explanation["points"] > 12 else 0.0
    for explanation in block.explanations[:found]:
        mask, points = explanation["mask"], int(explanation["points"] * min(allowance / wanted, 1.0))
        if points > 12:
            level, weight = 0, 0.0
            for k in range(size):
                if not mask >> k & 1:
                    weight += _observe(block.gaussians, level, size, k, block.cells[k]["residual"])
                    level += 1
            count = _arrange(block, block.gaussians[level], size, mask)
            explanation["log_weight"] = weight + _integrate(block, rules, block.gaussians[level], count, points)
            work += 3 * count * points
    return work


@kernel
def _set_ceilings(block: Block, rules: Rules, size: int) -> None:
    """What each cell can add to an explanation's log weight: as an outlier, and at best together with later cells."""
    cells, start, left = block.cells, block.gaussians[0], block.factor
    for k in range(size):
        copy(left[k], start[k])
    for k in range(size):
        cell, a = cells[k], max(abs(cells[k]["residual"]), TINY)
        cell["rest"] = -0.5 * math.log(max(left[k, k], 1e-18)) - LOG_ROOT_TWO_PI
        toggle(left, size, k)
        # The weight is taken where `w` may be expected to reach. Its true bound of 1 would prune next to nothing.
        reach = abs(cell["mean"])
        for j in range(size):
            gap = cells[j]["residual"] - start[LARGEST, j]
            if j != k and gap * gap < _FARTHEST_CLEAN**2 * start[j, j]:
                reach = max(reach, abs(start[LARGEST, k] + start[k, j] / start[j, j] * gap))
        reach += 1.5 * math.sqrt(start[k, k])
        cell["ceiling"], cell["probability"] = log_constant(rules.tail, a) + log_weight(rules.tail, a, reach), 0.0
    cells[size]["rest"] = 0.0
    for k in range(size - 1, -1, -1):
        cell = cells[k]
        cell["ceiling"] = rules.outlier + min(cell["ceiling"], 0.5 * math.log(abs(left[k, k])) - LOG_ROOT_TWO_PI)
        cell["ceiling"] = log_add(cell["ceiling"], cell["decoupled"])
        cell["rest"] = cells[k + 1]["rest"] + max(cell["rest"], cell["ceiling"])


@kernel
def solve_block(block: Block, rules: Rules, size: int, first: int, allowance: int) -> tuple[int, int]:
    """Set each cell's probability, and return the best explanation and the work done.

    The caller fills in the cells and level 0.
    """
    cells = block.cells
    _set_ceilings(block, rules, size)
    found, work = _search(block, rules, size, first, allowance * 2 // 3)
    work += _refine(block, rules, size, found, allowance - work)
    total, best = _log_total(block, found), 0
    for n in range(found):
        explanation = block.explanations[n]
        share = math.exp(explanation["log_weight"] - total)
        for k in range(size):
            cells[k]["probability"] += share * (explanation["mask"] >> k & 1)
        if explanation["log_weight"] > block.explanations[best]["log_weight"]:
            best = n
    return (block.explanations[best]["mask"] if found else first), work
