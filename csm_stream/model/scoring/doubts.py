"""Where a row's single-cell conditionals cannot be trusted, because another explanation could compete."""

from __future__ import annotations

import math

from csm_stream.model.cell import log_clean_density
from csm_stream.model.compiling import kernel
from csm_stream.model.linear import combine
from csm_stream.model.normal import log_add, logistic
from csm_stream.model.scoring.block import Rules, log_not_clean
from csm_stream.model.scoring.row import (
    NEVER_CLEAN,
    Gaussian,
    Row,
    flip_odds,
    log_odds,
    outlier_weight,
)

TOLERANCE = 0.008
"""A block is solved where single-cell conditionals may be off by more than this."""
QUIET = math.log(0.02)


@kernel
def guard_distance(rules: Rules) -> float:
    """The squared distance past which two cells could be outliers together although each looks clean alone."""
    return max(4 * (1.5 - log_add(rules.outlier, rules.decoupled)) + 2 * math.log(TOLERANCE), 6.0)


@kernel
def mark_hidden(row: Row, gaussian: Gaussian, rules: Rules) -> bool:
    """Raise doubt about clean cells that are far out by themselves, given earlier cells, or as a whole row."""
    cells, filled, surprises = row.cells, row.vectors[0], row.vectors[2]
    for k in range(len(cells)):
        filled[k] = cells[k]["mean"] if cells[k]["out"] else cells[k]["residual"]
    combine(surprises, filled, gaussian.whitener)
    guard, total, count, worst, largest = guard_distance(rules), 0.0, 0, 0, -1.0
    for k in range(len(cells)):
        cell = cells[k]
        cell["doubt"] = 0.0
        total += surprises[k] ** 2
        if not cell["out"]:
            count += 1
            distance = max(surprises[k] ** 2, filled[k] ** 2)
            if distance > guard:
                cell["doubt"] = min(distance / guard, 100.0) * 0.1
            if distance > largest:
                worst, largest = k, distance
    if count and total > count + 2 * math.sqrt(2 * count) + guard:
        cells[worst]["doubt"] = max(cells[worst]["doubt"], 0.05)
    return count > 0 and cells[worst]["doubt"] > 0


@kernel
def pair_doubt(row: Row, rules: Rules, k: int) -> float:
    """How far flipping `k` together with one other cell could move a probability; each one's part is its `pull`."""
    cells, swept, products = row.cells, row.swept, row.vectors[1]
    flip, pivot, total = flip_odds(cells[k]), swept[k, k], 0.0
    chance = logistic(flip)
    gap = cells[k]["residual"] - cells[k]["mean"]
    for j in range(len(cells)):
        cell = cells[j]
        cell["pull"] = 0.0
        if j == k or math.isnan(cell["residual"]) or swept[j, k] ** 2 < 1e-5 * abs(pivot * swept[j, j]):
            continue
        product = products[j] + swept[j, k] * gap * (1 / -pivot if pivot < 0 else -1.0)
        odds, mean, sd = log_odds(rules, cell, swept[j, j] - swept[j, k] ** 2 / pivot, product)
        both = flip + (-odds if cell["out"] else odds) - max(flip, 0.0)
        cell["pull"] = abs(math.exp(min(both, 0.0)) - math.exp(min(flip, 0.0) + min(flip_odds(cell), 0.0)))
        if cell["out"] and chance > TOLERANCE:
            moved = log_not_clean(rules, cell["residual"], mean, sd, cell["decoupled"]) - math.log(sd)
            cell["pull"] += chance * min(abs(moved - outlier_weight(cell, rules)), 1.0)
        total += cell["pull"]
    return total


@kernel
def _has_rival(row: Row, gaussian: Gaussian, rules: Rules, k: int) -> bool:
    """Whether outlier `k` could be clean at a price that several other flips would pay."""
    cells = row.cells
    price = outlier_weight(cells[k], rules) - log_clean_density(cells[k]["residual"])
    # Two other cells could take the blame, and outliers that move together could all be clean for the price of one.
    saving = 2 * log_add(rules.outlier, rules.decoupled)
    for j in range(len(cells)):
        related = j != k and cells[j]["out"] and abs(gaussian.correlation[k, j]) > 0.3
        if related and abs(cells[j]["residual"]) < NEVER_CLEAN:
            saving = max(saving, 0.0) - outlier_weight(cells[j], rules) - math.log(cells[j]["sd"])
    return price < saving + 5


@kernel
def mark_doubts(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    cells = row.cells
    mark_hidden(row, gaussian, rules)
    for k in range(len(cells)):
        cell = cells[k]
        if not abs(cell["residual"]) < NEVER_CLEAN:
            continue
        if cell["out"] or cell["odds"] > QUIET:
            cell["doubt"] += pair_doubt(row, rules, k)
        if cell["out"] and _has_rival(row, gaussian, rules, k):
            cell["doubt"] += 0.05
