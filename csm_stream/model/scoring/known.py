"""The paper's model with known parameters."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from csm_stream.model.cell import tabulate
from csm_stream.model.compiling import Floats, entry
from csm_stream.model.inputs import as_floats, as_gamma, as_rows, as_seed, as_sweeps
from csm_stream.model.linear import copy
from csm_stream.model.scoring.block import Rules
from csm_stream.model.scoring.explaining import MOST_WORK, explain, weigh
from csm_stream.model.scoring.row import Cell, Gaussian, Row, new_gaussian, new_row


@dataclass(frozen=True)
class CellScores:
    """Each array is (n, p)."""

    probability: Floats
    """That the cell is an outlier. NaN for a missing cell."""
    expected: Floats
    """The cell's mean given the other cells that the best explanation of the row holds clean."""
    spread: Floats
    """The standard deviation around `expected`."""
    deviation: Floats
    """Signed distance from `expected`, in standard deviations."""


def quadrature_offset(seed: int) -> float:
    """Where the seed puts the points of a row's integrals. A row's result does not depend on its place in a batch."""
    return float(np.random.default_rng(seed).uniform(0.3, 0.7))


@entry()
def _score_rows(
    rows: Floats, mean: Floats, scale: Floats, row: Row, gaussian: Gaussian, rules: Rules, out: Floats
) -> None:
    cells = row.cells
    residuals, means, sds = cells[Cell.RESIDUAL], cells[Cell.MEAN], cells[Cell.SD]
    for i in range(len(rows)):
        for k in range(len(mean)):
            residuals[k] = (rows[i, k] - mean[k]) / scale[k]
        explain(row, gaussian, rules)
        weigh(cells, rules)
        copy(out[0, i], cells[Cell.PROBABILITY])
        for k in range(len(mean)):
            out[1, i, k] = mean[k] + scale[k] * means[k]
        for k in range(len(mean)):
            out[2, i, k] = scale[k] * sds[k]
        for k in range(len(mean)):
            out[3, i, k] = (residuals[k] - means[k]) / sds[k]


def _checked_covariance(covariance: Any, size: int) -> Floats:
    matrix = as_floats(covariance, "covariance").copy()
    if matrix.shape != (size, size):
        raise ValueError(f"covariance must have shape ({size}, {size}) to match the mean, got {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError("covariance must be finite")
    if (np.diag(matrix) <= 0).any():
        raise ValueError(f"covariance is not positive definite: variance {np.diag(matrix).argmin()} is not positive")
    scale = np.sqrt(np.diag(matrix))
    correlation = matrix / scale / scale[:, None]
    if abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("covariance must be symmetric")
    if (smallest := np.linalg.eigvalsh(correlation)[0]) < 1e-12:
        raise ValueError(f"covariance is not positive definite: its correlations have the eigenvalue {smallest:.3g}")
    return (matrix + matrix.T) / 2


class Model:
    """CSM with a given mean, covariance (Sigma) and prior probability of an outlying cell (phi)."""

    def __init__(
        self, mean: Any, covariance: Any, outlier_rate: float = 0.01, *, gamma: float = 1.0, one_sided: bool = False
    ) -> None:
        self._mean = as_floats(mean, "mean").copy()
        if self._mean.ndim != 1 or not self._mean.size or not np.isfinite(self._mean).all():
            raise ValueError(f"mean must be a finite vector with one value a channel, got shape {self._mean.shape}")
        self._covariance = _checked_covariance(covariance, len(self._mean))
        if not isinstance(outlier_rate, int | float | np.number) or not 0 < outlier_rate < 1:
            raise ValueError(f"outlier_rate must lie between 0 and 1, got {outlier_rate!r}")
        self._rate = float(outlier_rate)
        self._tail = tabulate(as_gamma(gamma), bool(one_sided))
        self._scale = np.sqrt(np.diag(self._covariance))
        self._gaussian = new_gaussian(self._covariance / self._scale / self._scale[:, None])

    @property
    def mean(self) -> Floats:
        return self._mean.copy()

    @property
    def covariance(self) -> Floats:
        return self._covariance.copy()

    @property
    def outlier_rate(self) -> float:
        return self._rate

    def score(self, rows: Any, seed: int = 0, *, scoring: str = "exact", sweeps: int = 200) -> CellScores:
        """Score one row or (n, p) rows, each by itself. NaN is a missing cell, and an infinite cell is an outlier."""
        values, odds = as_rows(rows, len(self._mean)), math.log(self._rate / (1 - self._rate))
        offset, out = quadrature_offset(as_seed(seed)), np.empty((4, *values.shape))
        rules = Rules(self._tail, odds, -math.inf, odds, offset, MOST_WORK, as_sweeps(scoring, sweeps))
        _score_rows(values, self._mean, self._scale, new_row(len(self._mean)), self._gaussian, rules, out)
        return CellScores(*out)
