"""Score one row: each cell's probability of not being clean, and what it should have read.

Effort goes by need. One pass over the cells' conditionals settles a plainly clean row. Otherwise sweeps over single
cells climb to an explanation, and wherever another one could compete, the cells around the doubt are updated as one
block (`block.py`). Cells outside a block are held at the explanation, with its outliers integrated out.
All residuals are in marginal standard deviations.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from csm_stream.model.block import LARGEST, Block, Rules, log_not_clean, new_block, solve_block
from csm_stream.model.cell import HUGE, log_clean_density
from csm_stream.model.compiling import Array, Floats, entry, inlined_kernel, kernel
from csm_stream.model.linear import add_scaled, combine, copy, invert, toggle
from csm_stream.model.normal import log_add, logistic

MOST_WORK = 40_000
_NEVER_CLEAN = 1e4
_TOLERANCE = 0.008
"""A block is solved where single-cell conditionals may be off by more than this."""
_QUIET = math.log(0.02)

CELL = np.dtype(
    [
        ("residual", "f8"),  # NaN where missing
        ("extra", "f8"),  # variance of its own that this cell has in this row only
        ("probability", "f8"),
        ("mean", "f8"),  # given the other clean cells
        ("sd", "f8"),
        ("out", "?"),  # integrated out: missing, or not clean in the explanation
        ("kept", "?"),
        ("solved", "?"),  # its probability comes from a block
        ("odds", "f8"),  # log odds of not being clean, given the explanation of the others
        ("decoupled", "f8"),
        ("doubt", "f8"),
        ("pull", "f8"),  # how much it matters to the block being built
    ],
    align=True,
)


class Gaussian(NamedTuple):
    """The clean rows' distribution, with unit variances."""

    correlation: Floats
    precision: Floats
    whitener: Floats
    """A row times this gives each cell's surprise given the cells before it."""


class Row(NamedTuple):
    """One row's input, results and working space."""

    cells: Array
    swept: Floats
    vectors: Floats
    block: Block


@entry()
def _complete(gaussian: Gaussian, spent: Floats) -> None:
    invert(gaussian.precision, gaussian.whitener, spent)


def new_gaussian(correlation: Floats) -> Gaussian:
    gaussian = Gaussian(correlation.copy(), np.empty(correlation.shape), np.empty(correlation.shape))
    _complete(gaussian, correlation.copy())
    return gaussian


def new_row(size: int) -> Row:
    return Row(np.zeros(size, CELL), np.zeros((size, size)), np.zeros((3, size)), new_block())


@inlined_kernel
def _log_odds(rules: Rules, cell: Array, pivot: float, product: float) -> tuple[float, float, float]:
    """A cell's log odds, mean and standard deviation, from its diagonal entry and its product with the clean cells."""
    e = cell["residual"]
    if pivot < 0:
        mean, sd = -product, math.sqrt(-pivot)
    else:
        mean, sd = e - product / pivot, 1 / math.sqrt(pivot)
    if math.isnan(e):
        return -math.inf, mean, sd
    return log_not_clean(rules, e, mean, sd, cell["decoupled"]) - log_clean_density((e - mean) / sd), mean, sd


@kernel
def _condition(row: Row, rules: Rules, matrix: Floats) -> None:
    """Every cell's conditional under the present explanation."""
    cells, clean, products = row.cells, row.vectors[0], row.vectors[1]
    for k in range(len(cells)):
        clean[k] = 0.0 if cells[k]["out"] else cells[k]["residual"]
    combine(products, clean, matrix)
    for k in range(len(cells)):
        cell = cells[k]
        cell["odds"], cell["mean"], cell["sd"] = _log_odds(rules, cell, matrix[k, k], products[k])


@kernel
def _flip(row: Row, k: int) -> None:
    toggle(row.swept, len(row.cells), k)
    row.cells[k]["out"] = not row.cells[k]["out"]


@kernel
def _widen(row: Row, k: int) -> None:
    """Add a cell's extra variance to the covariance, by a rank-one change of the precision."""
    column, pivot, extra = row.vectors[0], row.swept[k, k], row.cells[k]["extra"]
    copy(column, row.swept[k])
    for j in range(len(column)):
        add_scaled(row.swept[j], -column[j] / (pivot + 1 / extra), column)
    for j in range(len(column)):
        row.swept[j, k] = row.swept[k, j] = column[j] / (1 + pivot * extra)


@kernel
def _flip_odds(cell: Array) -> float:
    return float(-cell["odds"] if cell["out"] else cell["odds"])


@kernel
def _guard(rules: Rules) -> float:
    """The squared distance past which two cells could be outliers together although each looks clean alone."""
    return max(4 * (1.5 - log_add(rules.outlier, rules.decoupled)) + 2 * math.log(_TOLERANCE), 6.0)


@kernel
def _mark_hidden(row: Row, gaussian: Gaussian, rules: Rules) -> bool:
    """Raise doubt about clean cells that are far out by themselves, given earlier cells, or as a whole row."""
    cells, filled, surprises = row.cells, row.vectors[0], row.vectors[2]
    for k in range(len(cells)):
        filled[k] = cells[k]["mean"] if cells[k]["out"] else cells[k]["residual"]
    combine(surprises, filled, gaussian.whitener)
    guard, total, count, worst, largest = _guard(rules), 0.0, 0, 0, -1.0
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
def _climb(row: Row, rules: Rules) -> float:
    """Flip the cell that gains most until none gains; return the gain in the clean cells' log density."""
    cells, gained = row.cells, 0.0
    for _ in range(2 * len(cells)):
        best, largest = -1, 0.0
        for k in range(len(cells)):
            if abs(cells[k]["residual"]) < _NEVER_CLEAN and _flip_odds(cells[k]) > largest:
                best, largest = k, _flip_odds(cells[k])
        if best < 0:
            break
        gained += _move(row, best)
        _condition(row, rules, row.swept)
    return gained


@kernel
def _move(row: Row, k: int) -> float:
    """Flip a cell whose conditional is current; return the gain in the clean cells' log density."""
    cell = row.cells[k]
    density = log_clean_density((cell["residual"] - cell["mean"]) / cell["sd"]) - math.log(cell["sd"])
    _flip(row, k)
    return -density if cell["out"] else density


@kernel
def _outlier_weight(cell: Array, rules: Rules) -> float:
    return log_not_clean(rules, cell["residual"], cell["mean"], cell["sd"], cell["decoupled"]) - math.log(cell["sd"])


@kernel
def _outliers_weight(row: Row, rules: Rules) -> float:
    total = 0.0
    for cell in row.cells:
        if cell["out"] and not math.isnan(cell["residual"]):
            total += _outlier_weight(cell, rules)
    return total


@kernel
def _try_other_start(row: Row, rules: Rules) -> None:
    """Climb again with every far cell out, which finds groups too large for a block; keep the better end."""
    cells, guard, far = row.cells, _guard(rules), 0
    for cell in cells:
        cell["kept"] = cell["out"]
        far += not cell["out"] and cell["residual"] ** 2 > guard
    if far < LARGEST // 2 or len(cells) <= LARGEST:
        return
    gained = -_outliers_weight(row, rules)
    for k in range(len(cells)):
        if not cells[k]["out"] and cells[k]["residual"] ** 2 > guard:
            gained += _move(row, k)
            _condition(row, rules, row.swept)
    gained += _climb(row, rules)
    if gained + _outliers_weight(row, rules) <= 0:
        for k in range(len(cells)):
            if cells[k]["out"] != cells[k]["kept"]:
                _flip(row, k)
        _condition(row, rules, row.swept)


@kernel
def _pair_doubt(row: Row, rules: Rules, k: int) -> float:
    """How far flipping `k` together with one other cell could move a probability; each one's part is its `pull`."""
    cells, swept, products = row.cells, row.swept, row.vectors[1]
    flip, pivot, total = _flip_odds(cells[k]), swept[k, k], 0.0
    chance = logistic(flip)
    gap = cells[k]["residual"] - cells[k]["mean"]
    for j in range(len(cells)):
        cell = cells[j]
        cell["pull"] = 0.0
        if j == k or math.isnan(cell["residual"]) or swept[j, k] ** 2 < 1e-5 * abs(pivot * swept[j, j]):
            continue
        product = products[j] + swept[j, k] * gap * (1 / -pivot if pivot < 0 else -1.0)
        odds, mean, sd = _log_odds(rules, cell, swept[j, j] - swept[j, k] ** 2 / pivot, product)
        both = flip + (-odds if cell["out"] else odds) - max(flip, 0.0)
        cell["pull"] = abs(math.exp(min(both, 0.0)) - math.exp(min(flip, 0.0) + min(_flip_odds(cell), 0.0)))
        if cell["out"] and chance > _TOLERANCE:
            moved = log_not_clean(rules, cell["residual"], mean, sd, cell["decoupled"]) - math.log(sd)
            cell["pull"] += chance * min(abs(moved - _outlier_weight(cell, rules)), 1.0)
        total += cell["pull"]
    return total


@kernel
def _has_rival(row: Row, gaussian: Gaussian, rules: Rules, k: int) -> bool:
    """Whether outlier `k` could be clean at a price that several other flips would pay."""
    cells = row.cells
    price = _outlier_weight(cells[k], rules) - log_clean_density(cells[k]["residual"])
    # Two other cells could take the blame, and outliers that move together could all be clean for the price of one.
    saving = 2 * log_add(rules.outlier, rules.decoupled)
    for j in range(len(cells)):
        related = j != k and cells[j]["out"] and abs(gaussian.correlation[k, j]) > 0.3
        if related and abs(cells[j]["residual"]) < _NEVER_CLEAN:
            saving = max(saving, 0.0) - _outlier_weight(cells[j], rules) - math.log(cells[j]["sd"])
    return price < saving + 5


@kernel
def _mark_doubts(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    cells = row.cells
    _mark_hidden(row, gaussian, rules)
    for k in range(len(cells)):
        cell = cells[k]
        if not abs(cell["residual"]) < _NEVER_CLEAN:
            continue
        if cell["out"] or cell["odds"] > _QUIET:
            cell["doubt"] += _pair_doubt(row, rules, k)
        if cell["out"] and _has_rival(row, gaussian, rules, k):
            cell["doubt"] += 0.05


@kernel
def _gather(row: Row, gaussian: Gaussian, rules: Rules, seed: int, largest: int) -> int:
    """Grow a block from `seed` by the cells most tied to it, suspect ones first; return its size."""
    cells, swept, members, size, k = row.cells, row.swept, row.block.cells, 0, seed
    _pair_doubt(row, rules, seed)
    for cell in cells:
        cell["pull"] *= 100
    while k >= 0:
        members[size]["index"] = k
        cells[k]["pull"] = -math.inf
        size += 1
        last, k, strongest = k, -1, 2e-4
        for j in range(len(cells) if size < largest else 0):
            cell = cells[j]
            if not math.isnan(cell["residual"]):
                tie = min(swept[last, j] ** 2 / abs(swept[last, last] * swept[j, j]), 1.0)
                tie += 0.1 * gaussian.correlation[last, j] ** 2
                cell["pull"] += tie * (1 + min(cell["residual"] ** 2, 20.0) + 20 * logistic(cell["odds"]))
                if cell["pull"] > strongest:
                    k, strongest = j, cell["pull"]
    # The search prunes best when it meets the far cells first.
    for i in range(1, size):
        k = members[i]["index"]
        while i > 0 and abs(cells[members[i - 1]["index"]]["residual"]) < abs(cells[k]["residual"]):
            members[i]["index"] = members[i - 1]["index"]
            i -= 1
        members[i]["index"] = k
    return size


@kernel
def _load(row: Row, size: int) -> int:
    """Give the block its distribution given the clean cells outside it; return its present explanation."""
    cells, members, local, mask = row.cells, row.block.cells, row.block.factor, 0
    for i in range(size):
        k = members[i]["index"]
        members[i]["residual"], members[i]["decoupled"] = cells[k]["residual"], cells[k]["decoupled"]
        members[i]["mean"] = cells[k]["mean"]
        mask |= int(cells[k]["out"]) << i
        outside = row.vectors[1, k]
        for j in range(size):
            other = members[j]["index"]
            local[i, j] = row.swept[k, other]
            outside -= 0.0 if cells[other]["out"] else local[i, j] * cells[other]["residual"]
        local[i, size] = local[size, i] = outside
    local[size, size] = 0.0
    for i in range(size):
        if not mask >> i & 1:
            toggle(local, size + 1, i)
    start = row.block.gaussians[0]
    for i in range(size):
        start[LARGEST, i] = -local[i, size]
        for j in range(size):
            start[i, j] = -local[i, j]
    return mask


@kernel
def _update_block(row: Row, gaussian: Gaussian, rules: Rules, seed: int, allowance: int) -> tuple[bool, int]:
    """Solve the block around `seed`; return whether the explanation changed, and the work done."""
    cells, members = row.cells, row.block.cells
    size = _gather(row, gaussian, rules, seed, LARGEST if allowance > 4000 else 8 if allowance > 1000 else 5)
    before = _load(row, size)
    after, work = solve_block(row.block, rules, size, before, allowance)
    for i in range(size):
        k = members[i]["index"]
        cell, outside = cells[k], 0.0
        for j in range(len(cells)):
            if cells[j]["pull"] > -math.inf and not math.isnan(cells[j]["residual"]):
                outside += row.swept[k, j] ** 2 / abs(row.swept[k, k] * row.swept[j, j])
        # A member with strong ties outside keeps its doubt, and gets a block of its own.
        central = k == seed or outside < 0.1
        if central or not cell["solved"]:
            cell["probability"], cell["solved"] = min(members[i]["probability"], 1.0), True
        if central:
            cell["doubt"] = 0.0
    for i in range(size):
        if (before ^ after) >> i & 1:
            _flip(row, members[i]["index"])
    if before != after:
        _condition(row, rules, row.swept)
    return before != after and size < len(cells), work + 4 * len(cells) + size * size


@kernel
def _settle(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    """Sweep over the doubts, largest first, until a sweep leaves the explanation as it was or the work is spent."""
    cells, work = row.cells, rules.work
    for _ in range(3):
        changed = False
        _mark_doubts(row, gaussian, rules)
        for cell in cells:
            cell["solved"] = False
        while work > 0:
            seed = 0
            for k in range(len(cells)):
                if cells[k]["doubt"] > cells[seed]["doubt"]:
                    seed = k
            if not cells[seed]["doubt"] > _TOLERANCE:
                break
            doubts = 0
            for cell in cells:
                doubts += cell["doubt"] > _TOLERANCE
            moved, spent = _update_block(
                row, gaussian, rules, seed, work // max(1, (doubts + 2) // 4) if len(cells) > LARGEST else work
            )
            changed, work = changed or moved, work - spent
        if not changed or work < rules.work // 3:
            break


@kernel
def score_row(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    """From each cell's `residual`, set its `probability`, `mean`, `sd` and `out`."""
    cells, whole = row.cells, True
    for cell in cells:
        e = cell["residual"]
        if abs(e) > HUGE:
            cell["residual"] = math.copysign(HUGE, e)
        cell["out"] = cell["solved"] = False
        cell["decoupled"] = rules.decoupled + log_clean_density(e) if abs(e) < 30 else -math.inf
        whole = whole and abs(e) < _NEVER_CLEAN and cell["extra"] == 0
    plain = whole
    if whole:
        _condition(row, rules, gaussian.precision)
        for cell in cells:
            plain = plain and cell["odds"] < _QUIET
        plain = plain and not _mark_hidden(row, gaussian, rules)
    if not plain:
        for k in range(len(cells)):
            copy(row.swept[k], gaussian.precision[k])
        if not whole:
            for k in range(len(cells)):
                if cells[k]["extra"] > 0:
                    _widen(row, k)
            for k in range(len(cells)):
                if not abs(cells[k]["residual"]) < _NEVER_CLEAN:
                    _flip(row, k)
            _condition(row, rules, row.swept)
        _climb(row, rules)
        _try_other_start(row, rules)
        _settle(row, gaussian, rules)
    for cell in cells:
        if math.isnan(cell["residual"]):
            cell["probability"] = math.nan
        elif not cell["solved"]:
            cell["probability"] = logistic(cell["odds"])
