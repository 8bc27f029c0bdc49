"""Score one row: each cell's probability of not being clean, and what it should have read.

Effort goes by need. One pass over the cells' conditionals settles a plainly clean row. Otherwise sweeps over single
cells climb to an explanation, and wherever another one could compete, the cells around the doubt are updated as one
block (`block.py`). Cells outside a block are held at the explanation, with its outliers integrated out. A row
that is to be sampled leaves after the climb (`sampled.py`).
"""

from __future__ import annotations

import math

from csm_stream.model.cell import near_odds
from csm_stream.model.compiling import Floats, inlined_kernel, kernel, vector_kernel
from csm_stream.model.linear import copy, fill, toggle
from csm_stream.model.normal import logistic, quick_logistic
from csm_stream.model.scoring.block import LARGEST, Rules, solve_block
from csm_stream.model.scoring.doubts import TOLERANCE, guard_distance, mark_doubts, may_hide, pair_doubt
from csm_stream.model.scoring.row import (
    NEVER_CLEAN,
    QUIET,
    Cell,
    Gaussian,
    Row,
    begin,
    condition,
    flip_cell,
    flip_odds,
    log_decoupled,
    log_odds,
    outlier_weight,
)
from csm_stream.model.scoring.sampled import sweep_row
from csm_stream.model.scoring.swept import catch_up

MOST_WORK = 40_000


@kernel
def _move(row: Row, gaussian: Gaussian, k: int) -> float:
    """Flip a cell; return the gain in the clean cells' log density."""
    density = flip_cell(row, gaussian, k)
    return -density if row.cells[Cell.OUT, k] else density


@kernel
def _climb(row: Row, gaussian: Gaussian, rules: Rules) -> float:
    """Flip the cell that gains most until none gains; return the gain in the clean cells' log density."""
    cells, gained = row.cells, 0.0
    for _ in range(2 * cells.shape[1]):
        best, largest = -1, 0.0
        for k in range(cells.shape[1]):
            if flip_odds(cells, k) > largest and abs(cells[Cell.RESIDUAL, k]) < NEVER_CLEAN:
                best, largest = k, flip_odds(cells, k)
        if best < 0:
            break
        gained += _move(row, gaussian, best)
        condition(cells, rules)
    return gained


@kernel
def _outliers_weight(cells: Floats, rules: Rules) -> float:
    total = 0.0
    for k in range(cells.shape[1]):
        if cells[Cell.OUT, k] and not math.isnan(cells[Cell.RESIDUAL, k]):
            total += outlier_weight(cells, rules, k)
    return total


@kernel
def _try_other_start(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    """Climb again with every far cell out, which finds groups too large for a block; keep the better end."""
    cells, guard, far, size = row.cells, guard_distance(rules), 0, row.cells.shape[1]
    for k in range(size if size > LARGEST else 0):
        far += (cells[Cell.OUT, k] == 0) & (cells[Cell.VALUE, k] ** 2 > guard)
    if far < LARGEST // 2:
        return
    copy(cells[Cell.KEPT], cells[Cell.OUT])
    gained = -_outliers_weight(cells, rules)
    for k in range(size):
        if not cells[Cell.OUT, k] and cells[Cell.VALUE, k] ** 2 > guard:
            gained += _move(row, gaussian, k)
    condition(cells, rules)
    gained += _climb(row, gaussian, rules)
    if gained + _outliers_weight(cells, rules) <= 0:
        for k in range(size):
            if cells[Cell.OUT, k] != cells[Cell.KEPT, k]:
                flip_cell(row, gaussian, k)
        condition(cells, rules)


@kernel
def _gather(row: Row, gaussian: Gaussian, rules: Rules, seed: int, largest: int) -> int:
    """Grow a block from `seed` by the cells most tied to it, suspect ones first; return its size."""
    cells, members, size, k = row.cells, row.block.cells, 0, seed
    residuals, pulls, pivots, suspicion = cells[Cell.RESIDUAL], cells[Cell.PULL], cells[Cell.PIVOT], cells[Cell.SPARE]
    pair_doubt(row, gaussian, rules, seed)
    for j in range(len(pulls)):
        odds = cells[Cell.ODDS, j]
        suspicion[j] = 1 + min(residuals[j] ** 2, 20.0) + (20 * logistic(odds) if odds > QUIET else 0.0)
        pulls[j], suspicion[j] = (0.0, 0.0) if math.isnan(residuals[j]) else (100 * pulls[j], suspicion[j])
    while k >= 0:
        members[size]["index"], pulls[k], size = k, -math.inf, size + 1
        catch_up(row.swept, gaussian.precision, k)
        ties, correlations, pivot = row.swept.lines[k], gaussian.correlation[k], pivots[k]
        for j in range(len(pulls)):
            pulls[j] += (min(ties[j] ** 2 / abs(pivot * pivots[j]), 1.0) + 0.1 * correlations[j] ** 2) * suspicion[j]
        k, strongest = -1, 2e-4
        for j in range(len(pulls) if size < largest else 0):
            if pulls[j] > strongest:
                k, strongest = j, pulls[j]
    # The search prunes best when it meets the far cells first.
    for i in range(1, size):
        k = members[i]["index"]
        while i > 0 and abs(residuals[members[i - 1]["index"]]) < abs(residuals[k]):
            members[i]["index"] = members[i - 1]["index"]
            i -= 1
        members[i]["index"] = k
    return size


@kernel
def _load(row: Row, rules: Rules, size: int) -> int:
    """Give the block its distribution given the clean cells outside it; return its present explanation."""
    cells, members, local, mask = row.cells, row.block.cells, row.block.factor, 0
    for i in range(size):
        k = members[i]["index"]
        e, outside = cells[Cell.RESIDUAL, k], cells[Cell.PRODUCT, k]
        members[i]["residual"], members[i]["mean"] = e, cells[Cell.MEAN, k]
        members[i]["decoupled"] = log_decoupled(rules, e)
        mask |= int(cells[Cell.OUT, k]) << i
        for j in range(size):
            other = members[j]["index"]
            local[i, j] = row.swept.lines[k, other]
            outside -= 0.0 if cells[Cell.OUT, other] else local[i, j] * cells[Cell.RESIDUAL, other]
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


@vector_kernel
def _ties_outside(cells: Floats, ties: Floats, pivot: float) -> float:
    total, pulls, residuals, pivots = 0.0, cells[Cell.PULL], cells[Cell.RESIDUAL], cells[Cell.PIVOT]
    for j in range(len(ties)):
        tie = ties[j] ** 2 / abs(pivot * pivots[j])
        total += tie if (pulls[j] > -math.inf) & (residuals[j] == residuals[j]) else 0.0
    return total


@kernel
def _update_block(row: Row, gaussian: Gaussian, rules: Rules, seed: int, allowance: int) -> tuple[bool, int]:
    """Solve the block around `seed`; return whether the explanation changed, and the work done."""
    cells, members = row.cells, row.block.cells
    size = _gather(row, gaussian, rules, seed, LARGEST if allowance > 4000 else 8 if allowance > 1000 else 5)
    before = _load(row, rules, size)
    after, work = solve_block(row.block, rules, size, before, allowance)
    for i in range(size):
        k = members[i]["index"]
        # A member with strong ties outside keeps its doubt, and gets a block of its own.
        central = k == seed or _ties_outside(cells, row.swept.lines[k], cells[Cell.PIVOT, k]) < 0.1
        if central or not cells[Cell.SOLVED, k]:
            cells[Cell.PROBABILITY, k], cells[Cell.SOLVED, k] = min(members[i]["probability"], 1.0), 1.0
        if central:
            cells[Cell.DOUBT, k] = 0.0
    for i in range(size):
        if (before ^ after) >> i & 1:
            flip_cell(row, gaussian, members[i]["index"])
    if before != after:
        condition(cells, rules)
    return before != after and size < cells.shape[1], work + 4 * cells.shape[1] + size * size


@kernel
def _settle(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    """Sweep over the doubts, largest first, until a sweep leaves the explanation as it was or the work is spent."""
    doubts, work = row.cells[Cell.DOUBT], rules.work
    for _ in range(3):
        changed = False
        mark_doubts(row, gaussian, rules)
        fill(row.cells[Cell.SOLVED], 0.0)
        while work > 0:
            seed, count, largest = 0, 0, TOLERANCE
            for k in range(len(doubts)):
                if doubts[k] > TOLERANCE:
                    count += 1
                    seed, largest = (k, doubts[k]) if doubts[k] > largest else (seed, largest)
            if not count:
                break
            allowance = work // max(1, (count + 2) // 4) if len(doubts) > LARGEST else work
            moved, spent = _update_block(row, gaussian, rules, seed, allowance)
            changed, work = changed or moved, work - spent
        if not changed or work < rules.work // 3:
            break


@kernel
def _resolve(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    _climb(row, gaussian, rules)
    _try_other_start(row, gaussian, rules)
    if rules.sweeps:
        sweep_row(row, rules)
    elif rules.work:
        _settle(row, gaussian, rules)


@inlined_kernel
def explain(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    """From each cell's `RESIDUAL` and `EXTRA`, set its `MEAN`, `SD` and `OUT`."""
    cells = row.cells
    begin(row, gaussian, rules)
    fill(cells[Cell.SOLVED], 0.0)
    quiet = condition(cells, rules)
    if not quiet or rules.sweeps or may_hide(cells[Cell.WHITE], cells[Cell.VALUE], guard_distance(rules)):
        _resolve(row, gaussian, rules)


@vector_kernel
def _chances(out: Floats, odds: Floats, solved: Floats) -> None:
    for k in range(len(out)):
        chance, known = quick_logistic(odds[k]), out[k]
        out[k] = known if solved[k] else chance


@inlined_kernel
def weigh(cells: Floats, rules: Rules) -> None:
    """Set the `PROBABILITY` of each cell of an explained row."""
    residuals, means, sds, odds = cells[Cell.RESIDUAL], cells[Cell.MEAN], cells[Cell.SD], cells[Cell.SPARE]
    far = near_odds(odds, rules.tail, rules.outlier, residuals, means, sds)
    for k in range(len(odds) if far or rules.decoupled > -math.inf else 0):
        if (odds[k] == math.inf or rules.decoupled > -math.inf) and not math.isnan(residuals[k]):
            odds[k] = log_odds(rules, residuals[k], means[k], sds[k])
    _chances(cells[Cell.PROBABILITY], odds, cells[Cell.SOLVED])
