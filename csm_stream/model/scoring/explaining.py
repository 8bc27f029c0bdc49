"""Score one row: each cell's probability of not being clean, and what it should have read.

Effort goes by need. One pass over the cells' conditionals settles a plainly clean row. Otherwise sweeps over single
cells climb to an explanation, and wherever another one could compete, the cells around the doubt are updated as one
block (`block.py`). Cells outside a block are held at the explanation, with its outliers integrated out. A row
that is to be sampled leaves after the climb (`sampled.py`).
"""

from __future__ import annotations

import math

from csm_stream.model.cell import HUGE, log_clean_density
from csm_stream.model.compiling import kernel
from csm_stream.model.linear import copy, toggle
from csm_stream.model.normal import logistic
from csm_stream.model.scoring.block import LARGEST, Rules, solve_block
from csm_stream.model.scoring.doubts import QUIET, TOLERANCE, guard_distance, mark_doubts, mark_hidden, pair_doubt
from csm_stream.model.scoring.row import (
    NEVER_CLEAN,
    Gaussian,
    Row,
    condition,
    flip_cell,
    flip_odds,
    outlier_weight,
    widen,
)
from csm_stream.model.scoring.sampled import sweep_row

MOST_WORK = 40_000


@kernel
def _climb(row: Row, rules: Rules) -> float:
    """Flip the cell that gains most until none gains; return the gain in the clean cells' log density."""
    cells, gained = row.cells, 0.0
    for _ in range(2 * len(cells)):
        best, largest = -1, 0.0
        for k in range(len(cells)):
            if abs(cells[k]["residual"]) < NEVER_CLEAN and flip_odds(cells[k]) > largest:
                best, largest = k, flip_odds(cells[k])
        if best < 0:
            break
        gained += _move(row, best)
        condition(row, rules, row.swept)
    return gained


@kernel
def _move(row: Row, k: int) -> float:
    """Flip a cell whose conditional is current; return the gain in the clean cells' log density."""
    cell = row.cells[k]
    density = log_clean_density((cell["residual"] - cell["mean"]) / cell["sd"]) - math.log(cell["sd"])
    flip_cell(row, k)
    return -density if cell["out"] else density


@kernel
def _outliers_weight(row: Row, rules: Rules) -> float:
    total = 0.0
    for cell in row.cells:
        if cell["out"] and not math.isnan(cell["residual"]):
            total += outlier_weight(cell, rules)
    return total


@kernel
def _try_other_start(row: Row, rules: Rules) -> None:
    """Climb again with every far cell out, which finds groups too large for a block; keep the better end."""
    cells, guard, far = row.cells, guard_distance(rules), 0
    for cell in cells:
        cell["kept"] = cell["out"]
        far += not cell["out"] and cell["residual"] ** 2 > guard
    if far < LARGEST // 2 or len(cells) <= LARGEST:
        return
    gained = -_outliers_weight(row, rules)
    for k in range(len(cells)):
        if not cells[k]["out"] and cells[k]["residual"] ** 2 > guard:
            gained += _move(row, k)
            condition(row, rules, row.swept)
    gained += _climb(row, rules)
    if gained + _outliers_weight(row, rules) <= 0:
        for k in range(len(cells)):
            if cells[k]["out"] != cells[k]["kept"]:
                flip_cell(row, k)
        condition(row, rules, row.swept)


@kernel
def _gather(row: Row, gaussian: Gaussian, rules: Rules, seed: int, largest: int) -> int:
    """Grow a block from `seed` by the cells most tied to it, suspect ones first; return its size."""
    cells, swept, members, size, k = row.cells, row.swept, row.block.cells, 0, seed
    pair_doubt(row, rules, seed)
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
            flip_cell(row, members[i]["index"])
    if before != after:
        condition(row, rules, row.swept)
    return before != after and size < len(cells), work + 4 * len(cells) + size * size


@kernel
def _settle(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    """Sweep over the doubts, largest first, until a sweep leaves the explanation as it was or the work is spent."""
    cells, work = row.cells, rules.work
    for _ in range(3):
        changed = False
        mark_doubts(row, gaussian, rules)
        for cell in cells:
            cell["solved"] = False
        while work > 0:
            seed = 0
            for k in range(len(cells)):
                if cells[k]["doubt"] > cells[seed]["doubt"]:
                    seed = k
            if not cells[seed]["doubt"] > TOLERANCE:
                break
            doubts = 0
            for cell in cells:
                doubts += cell["doubt"] > TOLERANCE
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
        whole = whole and abs(e) < NEVER_CLEAN and cell["extra"] == 0
    plain = whole and not rules.sweeps
    if whole:
        condition(row, rules, gaussian.precision)
        for cell in cells:
            plain = plain and cell["odds"] < QUIET
        plain = plain and not mark_hidden(row, gaussian, rules)
    if not plain:
        for k in range(len(cells)):
            copy(row.swept[k], gaussian.precision[k])
        for k in range(len(cells)):
            if cells[k]["extra"] > 0:
                widen(row, k)
        for k in range(len(cells) if rules.sweeps else 0):
            copy(row.chain.precision[k], row.swept[k])
        if not whole:
            for k in range(len(cells)):
                if not abs(cells[k]["residual"]) < NEVER_CLEAN:
                    flip_cell(row, k)
            condition(row, rules, row.swept)
        _climb(row, rules)
        _try_other_start(row, rules)
        if rules.sweeps:
            sweep_row(row, rules)
        elif rules.work:
            _settle(row, gaussian, rules)
    for cell in cells:
        if math.isnan(cell["residual"]):
            cell["probability"] = math.nan
        elif not cell["solved"]:
            cell["probability"] = logistic(cell["odds"])
