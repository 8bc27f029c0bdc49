"""Where a row's single-cell conditionals cannot be trusted, because another explanation could compete."""

from __future__ import annotations

import math

from csm_stream.model.cell import log_clean_density
from csm_stream.model.compiling import Floats, inlined_kernel, kernel, vector_kernel
from csm_stream.model.linear import add_scaled, copy, fill
from csm_stream.model.normal import logistic
from csm_stream.model.scoring.block import Rules, log_not_clean
from csm_stream.model.scoring.row import (
    NEVER_CLEAN,
    QUIET,
    Cell,
    Gaussian,
    Row,
    conditional,
    flip_odds,
    log_decoupled,
    log_odds,
    outlier_weight,
)
from csm_stream.model.scoring.swept import catch_up

TOLERANCE = 0.008
"""A block is solved where single-cell conditionals may be off by more than this."""
_NEGLIGIBLE = -8.0
"""The log odds below which a pair of flips is not looked at."""


@inlined_kernel
def guard_distance(rules: Rules) -> float:
    """The squared distance past which two cells could be outliers together although each looks clean alone."""
    return max(4 * (1.5 - rules.either) + 2 * math.log(TOLERANCE), 6.0)


@inlined_kernel
def _too_large(total: float, count: int, guard: float) -> bool:
    return total > count + 2 * math.sqrt(2 * count) + guard


@vector_kernel
def may_hide(surprises: Floats, values: Floats, guard: float) -> bool:
    """Whether `_mark_hidden` would raise any doubt about a row with no cell out."""
    total, far = 0.0, 0
    for k in range(len(values)):
        total += surprises[k] ** 2
        far += (surprises[k] ** 2 > guard) | (values[k] ** 2 > guard)
    return far > 0 or _too_large(total, len(values), guard)


@kernel
def _mark_hidden(cells: Floats, gaussian: Gaussian, rules: Rules) -> None:
    """Raise doubt about clean cells that are far out by themselves, given earlier cells, or as a whole row."""
    surprises = cells[Cell.SPARE]
    copy(surprises, cells[Cell.WHITE])
    for k in range(len(surprises)):
        if cells[Cell.OUT, k]:
            add_scaled(surprises, cells[Cell.MEAN, k] - cells[Cell.VALUE, k], gaussian.whitener[k])
    guard, total, count, worst, largest = guard_distance(rules), 0.0, 0, 0, -1.0
    for k in range(len(surprises)):
        cells[Cell.DOUBT, k] = 0.0
        total += surprises[k] ** 2
        if not cells[Cell.OUT, k]:
            count += 1
            distance = max(surprises[k] ** 2, cells[Cell.VALUE, k] ** 2)
            if distance > guard:
                cells[Cell.DOUBT, k] = min(distance / guard, 100.0) * 0.1
            if distance > largest:
                worst, largest = k, distance
    if count and _too_large(total, count, guard):
        cells[Cell.DOUBT, worst] = max(cells[Cell.DOUBT, worst], 0.05)


@kernel
def pair_doubt(row: Row, gaussian: Gaussian, rules: Rules, k: int) -> float:
    """How far flipping `k` together with one other cell could move a probability; each one's part is its `PULL`."""
    catch_up(row.swept, gaussian.precision, k)
    cells, ties = row.cells, row.swept.lines[k]
    flip, pivot, total = flip_odds(cells, k), cells[Cell.PIVOT, k], 0.0
    chance, inverse, pivots, products = logistic(flip), 1 / pivot, cells[Cell.PIVOT], cells[Cell.PRODUCT]
    step = (cells[Cell.MEAN, k] - cells[Cell.RESIDUAL, k]) * (inverse if pivot < 0 else 1.0)
    room = 2 * (_NEGLIGIBLE - min(flip, 0.0) - rules.either)
    fill(cells[Cell.PULL], 0.0)
    for j in range(len(ties)):
        after, product = pivots[j] - ties[j] ** 2 * inverse, products[j] + ties[j] * step
        if pivots[j] > 0 and product**2 < room * after and products[j] ** 2 < room * pivots[j]:
            continue
        e, out = cells[Cell.RESIDUAL, j], cells[Cell.OUT, j]
        if j == k or math.isnan(e) or ties[j] ** 2 < 1e-5 * abs(pivot * pivots[j]):
            continue
        mean, sd = conditional(e, after, product)
        odds, before = log_odds(rules, e, mean, sd), log_odds(rules, e, cells[Cell.MEAN, j], cells[Cell.SD, j])
        both = min(flip, 0.0) + (-odds if out else odds)
        pull = abs(math.exp(min(both, 0.0)) - math.exp(min(flip, 0.0) + min(-before if out else before, 0.0)))
        if out and chance > TOLERANCE:
            moved = log_not_clean(rules, e, mean, sd, log_decoupled(rules, e)) - math.log(sd)
            pull += chance * min(abs(moved - outlier_weight(cells, rules, j)), 1.0)
        cells[Cell.PULL, j], total = pull, total + pull
    return total


@kernel
def _has_rival(cells: Floats, gaussian: Gaussian, rules: Rules, k: int) -> bool:
    """Whether outlier `k` could be clean at a price that several other flips would pay."""
    price = outlier_weight(cells, rules, k) - log_clean_density(cells[Cell.RESIDUAL, k])
    # Two other cells could take the blame, and outliers that move together could all be clean for the price of one.
    saving = 2 * rules.either
    for j in range(cells.shape[1]):
        related = cells[Cell.OUT, j] and j != k and abs(gaussian.correlation[k, j]) > 0.3
        if related and abs(cells[Cell.RESIDUAL, j]) < NEVER_CLEAN:
            saving = max(saving, 0.0) - outlier_weight(cells, rules, j) - math.log(cells[Cell.SD, j])
    return price < saving + 5


@kernel
def mark_doubts(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    cells = row.cells
    _mark_hidden(cells, gaussian, rules)
    for k in range(cells.shape[1]):
        if (cells[Cell.OUT, k] or cells[Cell.ODDS, k] > QUIET) and abs(cells[Cell.RESIDUAL, k]) < NEVER_CLEAN:
            cells[Cell.DOUBT, k] += pair_doubt(row, gaussian, rules, k)
            if cells[Cell.OUT, k] and _has_rival(cells, gaussian, rules, k):
                cells[Cell.DOUBT, k] += 0.05
