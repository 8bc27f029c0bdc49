"""A row under one explanation: which cells are out, and every cell's conditional given that.

All residuals are in marginal standard deviations.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import log_clean_density
from csm_stream.model.chance import Key
from csm_stream.model.compiling import Array, Floats, Record, entry, inlined_kernel, kernel
from csm_stream.model.gibbs import Cells
from csm_stream.model.linear import add_scaled, combine, copy, invert, toggle
from csm_stream.model.scoring.block import Block, Rules, log_not_clean, new_block

NEVER_CLEAN = 1e4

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


class Chain(NamedTuple):
    """Working space for a sampled row, as a window of one row."""

    cells: Cells
    precision: Floats
    total: Floats
    key: Key


class Row(NamedTuple):
    """One row's input, results and working space."""

    cells: Array
    swept: Floats
    vectors: Floats
    block: Block
    chain: Chain


@entry()
def _complete(gaussian: Gaussian, spent: Floats) -> None:
    invert(gaussian.precision, gaussian.whitener, spent)


def new_gaussian(correlation: Floats) -> Gaussian:
    gaussian = Gaussian(correlation.copy(), np.empty(correlation.shape), np.empty(correlation.shape))
    _complete(gaussian, correlation.copy())
    return gaussian


def new_row(size: int) -> Row:
    cells = Cells(np.zeros((size, 1)), np.zeros((size, 1)), np.zeros((size, 1), np.int8))
    chain = Chain(cells, np.zeros((size, size)), np.zeros((size, 1)), np.zeros(1, np.uint64))
    return Row(np.zeros(size, CELL), np.zeros((size, size)), np.zeros((3, size)), new_block(), chain)


@inlined_kernel
def log_odds(rules: Rules, cell: Record, pivot: float, product: float) -> tuple[float, float, float]:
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
def condition(row: Row, rules: Rules, matrix: Floats) -> None:
    """Every cell's conditional under the present explanation."""
    cells, clean, products = row.cells, row.vectors[0], row.vectors[1]
    for k in range(len(cells)):
        clean[k] = 0.0 if cells[k]["out"] else cells[k]["residual"]
    combine(products, clean, matrix)
    for k in range(len(cells)):
        cell = cells[k]
        cell["odds"], cell["mean"], cell["sd"] = log_odds(rules, cell, matrix[k, k], products[k])


@kernel
def flip_cell(row: Row, k: int) -> None:
    toggle(row.swept, len(row.cells), k)
    row.cells[k]["out"] = not row.cells[k]["out"]


@kernel
def widen(row: Row, k: int) -> None:
    """Add a cell's extra variance to the covariance, by a rank-one change of the precision."""
    column, pivot, extra = row.vectors[0], row.swept[k, k], row.cells[k]["extra"]
    copy(column, row.swept[k])
    for j in range(len(column)):
        add_scaled(row.swept[j], -column[j] / (pivot + 1 / extra), column)
    for j in range(len(column)):
        row.swept[j, k] = row.swept[k, j] = column[j] / (1 + pivot * extra)


@kernel
def flip_odds(cell: Record) -> float:
    return float(-cell["odds"] if cell["out"] else cell["odds"])


@kernel
def outlier_weight(cell: Record, rules: Rules) -> float:
    return log_not_clean(rules, cell["residual"], cell["mean"], cell["sd"], cell["decoupled"]) - math.log(cell["sd"])
