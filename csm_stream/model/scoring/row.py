"""A row under one explanation: which cells are out, and every cell's conditional given that.

All residuals are in marginal standard deviations.
"""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import HUGE, log_clean_density
from csm_stream.model.chance import Key
from csm_stream.model.compiling import Field, Floats, entry, inlined_kernel, kernel, vector_kernel
from csm_stream.model.gibbs import Cells
from csm_stream.model.linear import copy, fill, invert, whiten
from csm_stream.model.scoring import swept
from csm_stream.model.scoring.block import Block, Rules, log_not_clean, new_block
from csm_stream.model.scoring.swept import Swept, new_swept

NEVER_CLEAN = 1e4
QUIET = math.log(0.02)
"""A clean cell with lower log odds raises no doubt by itself."""


class Cell(Field):
    RESIDUAL = auto()  # NaN where missing
    EXTRA = auto()  # variance of its own that this cell has in this row only
    PROBABILITY = auto()
    MEAN = auto()  # given the other clean cells
    SD = auto()
    OUT = auto()  # integrated out: missing, or not clean in the explanation
    ODDS = auto()  # log odds of not being clean, given the others. Below `QUIET` it may be just a bound
    VALUE = auto()  # the residual, or 0 for a cell that cannot be clean
    WHITE = auto()  # the values times the whitener
    PIVOT = auto()  # the swept precision's diagonal
    PRODUCT = auto()  # its product with the clean cells
    KEPT = auto()
    SOLVED = auto()  # its probability comes from a block
    DOUBT = auto()
    PULL = auto()  # how much it matters to the block being built
    SPARE = auto()


class Gaussian(NamedTuple):
    """The clean rows' distribution, with unit variances."""

    correlation: Floats
    precision: Floats
    whitener: Floats
    """A row times this gives each cell's surprise given the cells before it."""
    pivots: Floats
    """The precision's diagonal."""


class Chain(NamedTuple):
    """Working space for a sampled row, as a window of one row."""

    cells: Cells
    precision: Floats
    total: Floats
    key: Key


class Row(NamedTuple):
    """One row's input, results and working space."""

    cells: Floats
    """(Cell, p)"""
    swept: Swept
    block: Block
    chain: Chain


@kernel
def complete(gaussian: Gaussian, spare: Floats) -> None:
    """Fill in what follows from the correlations."""
    for j in range(len(spare)):
        copy(spare[j], gaussian.correlation[j])
    invert(gaussian.precision, gaussian.whitener, spare)
    for j in range(len(spare)):
        gaussian.pivots[j] = gaussian.precision[j, j]


@entry()
def fill_in(gaussian: Gaussian, spare: Floats) -> None:
    complete(gaussian, spare)


def new_gaussian(correlation: Floats) -> Gaussian:
    shape = correlation.shape
    gaussian = Gaussian(correlation.copy(), np.empty(shape), np.empty(shape), np.empty(len(correlation)))
    fill_in(gaussian, np.empty(shape))
    return gaussian


def new_row(size: int) -> Row:
    cells = Cells(np.zeros((size, 1)), np.zeros((size, 1)), np.zeros((size, 1), np.int8))
    chain = Chain(cells, np.zeros((size, size)), np.zeros((size, 1)), np.zeros(1, np.uint64))
    return Row(np.zeros((len(Cell), size)), new_swept(size), new_block(), chain)


@inlined_kernel
def conditional(e: float, pivot: float, product: float) -> tuple[float, float]:
    """A cell's mean and standard deviation, from its diagonal entry and its product with the clean cells."""
    variance = -pivot if pivot < 0 else 1 / pivot
    return -product if pivot < 0 else e - product * variance, math.sqrt(variance)


@inlined_kernel
def log_decoupled(rules: Rules, e: float) -> float:
    return rules.decoupled + log_clean_density(e) if abs(e) < 30 else -math.inf


@kernel
def log_odds(rules: Rules, e: float, mean: float, sd: float) -> float:
    return log_not_clean(rules, e, mean, sd, log_decoupled(rules, e)) - log_clean_density((e - mean) / sd)


@vector_kernel
def _bound_odds(cells: Floats, either: float) -> int:
    """No density of a cell that is not clean passes the clean one's peak. Count the cells that this leaves open."""
    residuals, pivots, products = cells[Cell.RESIDUAL], cells[Cell.PIVOT], cells[Cell.PRODUCT]
    means, sds, odds, count = cells[Cell.MEAN], cells[Cell.SD], cells[Cell.ODDS], 0
    for k in range(len(odds)):
        means[k], sds[k] = conditional(residuals[k], pivots[k], products[k])
    for k in range(len(odds)):
        odds[k] = either + 0.5 * products[k] ** 2 * sds[k] ** 2 if pivots[k] > 0 else math.inf
        count += not odds[k] < QUIET
    return count


@kernel
def condition(cells: Floats, rules: Rules) -> bool:
    """Every cell's conditional under the present explanation. Return whether all are clean and quiet."""
    quiet = True
    for k in range(cells.shape[1] if _bound_odds(cells, rules.either) else 0):
        if not cells[Cell.ODDS, k] < QUIET:
            e = cells[Cell.RESIDUAL, k]
            odds = -math.inf if math.isnan(e) else log_odds(rules, e, cells[Cell.MEAN, k], cells[Cell.SD, k])
            cells[Cell.ODDS, k], quiet = odds, quiet and odds < QUIET and not cells[Cell.OUT, k]
    return quiet


@kernel
def _change(row: Row, gaussian: Gaussian, k: int, inverse: float, scale: float, pivot: float, step: float) -> None:
    """As `swept.change`. The products move by `step` times the cell's line."""
    pivots, products = row.cells[Cell.PIVOT], row.cells[Cell.PRODUCT]
    swept.change(row.swept, gaussian.precision, k, inverse, scale, pivot)
    column = row.swept.lines[k]
    for j in range(len(column)):
        pivots[j] -= column[j] * inverse * column[j]
        products[j] += step * column[j]
    pivots[k] = pivot


@kernel
def flip_cell(row: Row, gaussian: Gaussian, k: int) -> float:
    """Return the cell's log density if it is clean, given the others."""
    cells = row.cells
    e, pivot, product = cells[Cell.VALUE, k], cells[Cell.PIVOT, k], cells[Cell.PRODUCT, k]
    mean, sd = conditional(e, pivot, product)
    step = (mean - e) / pivot if pivot < 0 else -product / pivot
    _change(row, gaussian, k, 1 / pivot, 1 / abs(pivot), -1 / pivot, step)
    cells[Cell.PRODUCT, k], cells[Cell.OUT, k] = step if pivot < 0 else -mean, pivot > 0
    return log_clean_density((e - mean) / sd) - math.log(sd)


@kernel
def _widen(row: Row, gaussian: Gaussian, k: int) -> None:
    """Add a cell's extra variance to the covariance."""
    pivot, product, extra = row.cells[Cell.PIVOT, k], row.cells[Cell.PRODUCT, k], row.cells[Cell.EXTRA, k]
    scale = 1 / (1 + pivot * extra)
    _change(row, gaussian, k, extra * scale, scale, pivot * scale, -product * extra * scale)
    row.cells[Cell.PRODUCT, k] = product * scale


@vector_kernel
def _take_values(values: Floats, residuals: Floats, extras: Floats) -> int:
    odd = 0
    for k in range(len(values)):
        usable = abs(residuals[k]) < NEVER_CLEAN
        values[k] = residuals[k] if usable else 0.0
        odd += (not usable) | (extras[k] > 0)
    return odd


@inlined_kernel
def begin(row: Row, gaussian: Gaussian, rules: Rules) -> None:
    """From each cell's `RESIDUAL` and `EXTRA`, start with the explanation that all are clean that can be."""
    cells = row.cells
    odd = _take_values(cells[Cell.VALUE], cells[Cell.RESIDUAL], cells[Cell.EXTRA])
    whiten(cells[Cell.WHITE], cells[Cell.PRODUCT], cells[Cell.VALUE], gaussian.whitener)
    copy(cells[Cell.PIVOT], gaussian.pivots)
    fill(cells[Cell.OUT], 0.0)
    swept.reset(row.swept)
    for k in range(cells.shape[1] if odd else 0):
        if cells[Cell.EXTRA, k] > 0:
            _widen(row, gaussian, k)
    for k in range(cells.shape[1] if rules.sweeps else 0):
        swept.catch_up(row.swept, gaussian.precision, k)
        copy(row.chain.precision[k], row.swept.lines[k])
    for k in range(cells.shape[1] if odd else 0):
        e = cells[Cell.RESIDUAL, k]
        if not abs(e) < NEVER_CLEAN:
            cells[Cell.RESIDUAL, k] = math.copysign(HUGE, e) if abs(e) > HUGE else e
            flip_cell(row, gaussian, k)


@inlined_kernel
def flip_odds(cells: Floats, k: int) -> float:
    return float(-cells[Cell.ODDS, k] if cells[Cell.OUT, k] else cells[Cell.ODDS, k])


@kernel
def outlier_weight(cells: Floats, rules: Rules, k: int) -> float:
    e, sd = cells[Cell.RESIDUAL, k], cells[Cell.SD, k]
    return log_not_clean(rules, e, cells[Cell.MEAN, k], sd, log_decoupled(rules, e)) - math.log(sd)
