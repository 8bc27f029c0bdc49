"""A batch fit's data in standard units: its design, a robust start, and the way back to the user's units."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from csm_stream.model.cell import HUGE
from csm_stream.model.compiling import Array, Floats
from csm_stream.model.inputs import as_floats

MAX_CHANNELS = 1000
MAX_DESIGN = 4000
"""The most channels times design columns."""
FAR = 3.5
_FILLS = 20


@dataclass(frozen=True)
class Regression:
    """Channel `k` reads `centre[k] + scale[k] * (coefficients[index[k]] @ design[k] + residual[k])`."""

    design: Floats
    index: Array
    coefficients: Floats
    residual: Floats
    centre: Floats
    scale: Floats
    design_centre: Floats
    """(p, d): what was taken off each design column, in the user's units, and belongs to the intercept."""

    def in_user_units(self, coefficients: Floats) -> Floats:
        result = coefficients.copy()
        if self.centre.any() or self.design_centre.any():
            moved = np.einsum("skd,kd->sk", coefficients[:, self.index], self.design_centre)
            result[:, : len(self.centre)] += self.centre - moved
        return result

    def mean(self, coefficients: Floats) -> Floats:
        """(n, p), in the user's units."""
        return np.asarray(self.centre + self.scale * np.einsum("kd,kdn->nk", coefficients[self.index], self.design))


def checked_readings(y: Any) -> Floats:
    readings = as_floats(y, "y")
    if readings.ndim != 2 or not readings.shape[1]:
        raise ValueError(f"y must have shape (n, p), one column a channel; got {readings.shape}")
    n, p = readings.shape
    if p > MAX_CHANNELS:
        raise ValueError(f"y has {p} channels, and the limit is {MAX_CHANNELS}")
    if n < p + 2:
        raise ValueError(f"too few rows: {p} channels need at least {p + 2}, got {n}")
    for k, column in enumerate(readings.T):
        if len(np.unique(column[np.isfinite(column)])) < 2:
            raise ValueError(f"column {k} of y is constant or has no finite values, so it has no variance to fit")
    return readings


def _design(x: Any, n: int, p: int, intercept: bool) -> tuple[Floats, Array]:
    """(p, d, n) values and the coefficient that each column takes: the intercepts, and then those of `x`."""
    values = np.zeros((n, 0)) if x is None else as_floats(x, "x")
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim not in (2, 3) or values.shape[:-1] not in ((n,), (n, p)):
        raise ValueError(f"x must have shape ({n}, d) or ({n}, {p}, q) to match y, got {values.shape}")
    if not (abs(values) < 1e100).all():
        raise ValueError(f"x must be finite, and is not in row {np.argwhere(~(abs(values) < 1e100))[0, 0]}")
    d = values.shape[-1]
    if p * (d + intercept) > MAX_DESIGN:
        raise ValueError(f"{p} channels times {d + intercept} design columns is past the limit of {MAX_DESIGN}")
    if values.ndim == 2 and n < d + intercept + 2:
        raise ValueError(f"too few rows: {d} covariates need at least {d + intercept + 2}, got {n}")
    if values.ndim == 2:
        design, index = np.tile(values.T, (p, 1, 1)), np.arange(p * d).reshape(p, d)
    else:
        design, index = values.transpose(1, 2, 0), np.tile(np.arange(d), (p, 1))
    if intercept:
        design = np.concatenate([np.ones((p, 1, n)), design], axis=1)
        index = np.column_stack([np.arange(p), index + p])
    return np.array(design, order="C"), np.ascontiguousarray(index, np.int64)


def _spread(residual: Floats) -> Floats:
    """Each row's robust standard deviation about zero; if most of it is zero, that of the rest."""
    spreads = []
    for sizes in abs(residual):
        sizes = sizes[np.isfinite(sizes)]
        spreads.append(1.4826 * (np.median(sizes) or (np.median(sizes[sizes > 0]) if sizes.any() else 1.0)))
    return np.array(spreads)


def robust_precision(residual: Floats) -> Floats:
    """A rough precision that outliers do not sway, from a few rounds of stochastic EM.

    Missing and far cells are drawn from their conditionals, as is the worst cell of a row that does not fit.
    """
    (p, n), rng = residual.shape, np.random.default_rng(0)
    kept = abs(residual) < FAR
    filled = np.where(kept, residual, 0.0)
    for _ in range(_FILLS):
        precision = np.linalg.inv(filled @ filled.T / max(n - p, n / 2) + (1e-8 + 0.3 * (p / n) ** 4) * np.eye(p))
        sd = precision.diagonal() ** -0.5
        miss = abs(precision @ filled * sd[:, None])
        kept &= (miss < FAR * _spread(miss)[:, None]) | (miss < miss.max(0))
        for k in np.flatnonzero(~kept.all(1)):
            gaps = ~kept[k]
            filled[k, gaps] += sd[k] * (rng.standard_normal(gaps.sum()) - sd[k] * precision[k] @ filled[:, gaps])
    return precision


def _least_squares(target: Floats, design: Floats, index: Array, weight: Floats) -> Floats:
    count = index.max(initial=-1) + 1
    normal, weighted = np.zeros((count, count)), design * weight[:, None]
    np.add.at(normal, (index[:, :, None], index[:, None]), weighted @ design.transpose(0, 2, 1))
    pull = np.bincount(index.ravel(), np.einsum("kdn,kn->kd", weighted, np.where(weight > 0, target, 0)).ravel(), count)
    size = np.sqrt(np.diag(normal)) + 1e-150
    return np.asarray(np.linalg.solve(normal / size / size[:, None] + 1e-10 * np.eye(count), pull / size) / size)


def standardise(readings: Floats, x: Any, intercept: bool, centred: bool) -> Regression:
    """Start from least squares that drops far cells. `centred` moves the origin to the middle of the data."""
    n, p = readings.shape
    design, index = _design(x, n, p, intercept)
    middle = np.array([np.median(column[np.isfinite(column)]) for column in readings.T])
    centre, design_centre = np.zeros(p), np.zeros(index.shape)
    if centred and intercept:
        centre, design_centre[:, 1:] = middle, design[:, 1:].mean(2)
        design -= design_centre[:, :, None]
    with np.errstate(over="ignore", invalid="ignore"):
        target, residual = (readings - centre).T, (readings - middle).T
        floor = 1e-7 * _spread(residual)
        for _ in range(6):
            scale = np.maximum(_spread(residual), floor)[:, None]
            coefficients = _least_squares(target, design, index, (abs(residual) < FAR * scale) / scale**2)
            residual = target - np.einsum("kd,kdn->kn", coefficients[index], design)
        scale = np.maximum(_spread(residual), floor)[:, None]
        if not ((scale > 1e-100) & (scale < 1e100)).all():
            raise ValueError("the spread of every column of y must lie between 1e-100 and 1e100")
        residual = np.ascontiguousarray((residual / scale).clip(-HUGE, HUGE))
    return Regression(design / scale[:, None], index, coefficients, residual, centre, scale[:, 0], design_centre)
