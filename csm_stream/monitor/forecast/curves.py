"""Covariates: a curve of straight pieces for each one's effect on each channel, and noise that follows the level."""

from __future__ import annotations

import math
from enum import auto
from typing import NamedTuple

import numpy as np

from csm_stream.model.compiling import Array, Field, Floats, entry, kernel
from csm_stream.monitor.forecast.state import Prediction
from csm_stream.monitor.robust import spread_of
from csm_stream.monitor.tables import new_table

_MOST_KNOTS, _ALL_KNOTS = 14, 48
_NOISE_KNOTS = 6
_FEWEST = 30
_LEAP = 4.0
"""In standard deviations."""


class Covariate(Field):
    KNOTS = auto()
    STEP = auto()  # its usual one, squared
    LAST = auto()
    ABSENT = auto()  # rows since then
    NOW = auto()


class Curves(NamedTuple):
    channels: Array
    """Which are the covariates: the user's, or else the drivers that were found."""
    drives: Array
    """(covariates, p): the channels that each driver acts on. None for the user's covariates, which act on all."""
    covariates: Floats
    knots: Floats
    """(covariates, knots), rising."""
    heights: Floats
    """(covariates, knots, p), in modelled units."""
    slopes: Floats
    """(2, covariates, p): the effect of a covariate's last step, for one that acts late; and its mean slope."""
    noise: Floats
    """(2, _NOISE_KNOTS, p): rising values of the curves' sum, and the factor on the noise at each."""


def new_curves(covariates: Array, channels: int, knots: int = 2) -> Curves:
    count, noise = len(covariates), np.ones((2, _NOISE_KNOTS if len(covariates) else 0, channels))
    table = new_table(Covariate, count, LAST=math.nan, KNOTS=1)
    return Curves(
        covariates,
        np.zeros((count, channels), bool),
        table,
        np.zeros((count, knots)),
        np.zeros((count, knots, channels)),
        np.zeros((2, count, channels)),
        noise,
    )


def unscored(curves: Curves) -> Array:
    return np.asarray(curves.channels[~curves.drives.any(1)])


def drivers_of(curves: Curves) -> dict[int, int]:
    return {int(k): int(curves.channels[c]) for k, c in np.argwhere(curves.drives.T)}


def acted_on(curves: Curves) -> Array:
    return np.asarray(curves.drives.any(0) | (len(unscored(curves)) > 0))


@kernel
def _noise_factor(noise: Floats, k: int, level: float) -> float:
    for i in range(_NOISE_KNOTS):
        if level < noise[0, i, k]:
            share = (noise[0, i, k] - level) / (noise[0, i, k] - noise[0, i - 1, k]) if i else 0.0
            return float(noise[1, i, k] + share * (noise[1, i - 1, k] - noise[1, i, k]))
    return float(noise[1, _NOISE_KNOTS - 1, k])


@kernel
def explain(curves: Curves, values: Floats, out: Floats) -> None:
    """Add the covariates' effects to `ORIGIN` and doubt about them to `DOUBT`, in modelled units, and scale `UNIT`.

    The last value stands in for a covariate that is missing or far outside all that the curve has seen.
    """
    table = curves.covariates
    for c in range(len(curves.channels)):
        knots, count, x = curves.knots[c], int(table[Covariate.KNOTS, c]), values[curves.channels[c]]
        low, high, last, doubt = knots[0], knots[count - 1], table[Covariate.LAST, c], 0.0
        table[Covariate.NOW, c] = x if low - 3 * (high - low) <= x <= high + 3 * (high - low) else math.nan
        if count < 2:
            continue
        if math.isnan(table[Covariate.NOW, c]):
            doubt = min(table[Covariate.STEP, c] * (table[Covariate.ABSENT, c] + 1), (high - low) ** 2)
            x, doubt = (last, doubt) if math.isnan(x) else (last, (high - low) ** 2)
            x, doubt = ((low + high) / 2, (high - low) ** 2) if math.isnan(x) else (x, doubt)
        doubt += (0.5 * max(low - x, x - high, 0.0)) ** 2
        i = 0
        while i < count - 2 and x > knots[i + 1]:
            i += 1
        share, step = (x - knots[i]) / (knots[i + 1] - knots[i]), 0.0 if math.isnan(last) else x - last
        for k in range(len(values)):
            below, above = curves.heights[c, i, k], curves.heights[c, i + 1, k]
            out[Prediction.ORIGIN, k] += below + share * (above - below) + curves.slopes[0, c, k] * step
            out[Prediction.DOUBT, k] += doubt * curves.slopes[1, c, k] ** 2
    for k in range(len(values)):
        out[Prediction.UNIT, k] *= _noise_factor(curves.noise, k, out[Prediction.ORIGIN, k])


@kernel
def doubt_drivers(curves: Curves, out: Floats) -> None:
    """A driver that leaps may be wrong itself, so the channels that it drives need not follow it."""
    for c in range(len(curves.channels)):
        j = curves.channels[c]
        leap = abs(out[Prediction.DEPARTURE, j] - out[Prediction.MEAN, j])
        for k in range(out.shape[1] if _LEAP * out[Prediction.SCALE, j] < leap < 1e100 else 0):
            if curves.drives[c, k]:
                effect = leap * out[Prediction.UNIT, j] * curves.slopes[1, c, k]
                out[Prediction.DOUBT, k] += (effect / out[Prediction.UNIT, k]) ** 2


@kernel
def learn(curves: Curves) -> None:
    table = curves.covariates
    for c in range(len(curves.channels)):
        if math.isnan(table[Covariate.NOW, c]):
            table[Covariate.ABSENT, c] += 1
        else:
            table[Covariate.LAST, c], table[Covariate.ABSENT, c] = table[Covariate.NOW, c], 0.0


@entry()
def _explain_all(curves: Curves, values: Floats, out: Floats) -> None:
    for i in range(len(values)):
        out[i, Prediction.UNIT] = 1.0
        explain(curves, values[i], out[i])
        learn(curves)


def effects(curves: Curves, values: Floats) -> tuple[Floats, Floats]:
    """The sum of the curves in each of these rows, and the factor on the noise."""
    if not len(curves.channels):
        return np.zeros(values.shape[1]), np.ones(values.shape[1])
    curves, out = (
        curves._replace(covariates=curves.covariates.copy()),
        np.zeros((len(values), len(Prediction), values.shape[1])),
    )
    curves.covariates[Covariate.LAST] = np.nan
    _explain_all(curves, values, out)
    return out[:, Prediction.ORIGIN], out[:, Prediction.UNIT]


def _place_knots(x: Floats, most: int) -> Floats:
    """Partly by quantiles and partly evenly, over the range that is left when wild values are set aside."""
    x = x[abs(x) < 1e100]
    if not len(x):
        return np.zeros(1)
    low, high = np.quantile(x, [0.1, 0.9])
    x = x[(x >= low - 3 * (high - low)) & (x <= high + 3 * (high - low))] if high > low else x
    if len(distinct := np.unique(x)) <= most:
        return distinct
    shares = np.linspace(0, 1, max(min(most, len(x) // 40), 2))
    return np.asarray((np.quantile(x, shares) + distinct[0] + shares * np.ptp(x)) / 2)


def _regress(y: Floats, design: Floats, bends: Array) -> tuple[Floats, Floats]:
    """Robust least squares with residuals that follow each other; return the coefficients and the whitened residuals.

    `bends` marks the columns that a straight line does without. They are drawn gently towards 0.
    """
    weights, memory = 1 / (1 + ((y - np.median(y)) / (10 * spread_of(y - np.median(y)) or np.inf)) ** 2), 0.0
    for _ in range(6):
        x, target, w = design[1:] - memory * design[:-1], y[1:] - memory * y[:-1], np.minimum(weights[1:], weights[:-1])
        normal = np.einsum("ia,ib->ab", x * w[:, None], x)
        normal += np.diag(np.diag(normal) * 1e-9 + 1e-12 + 1e-4 * bends * w.mean())
        solution = np.linalg.solve(normal, np.einsum("ia,i->a", x, w * target))
        residuals = y - np.einsum("ia,a->i", design, solution)
        reach = 3 * max(spread_of(residuals), float(np.quantile(abs(residuals), 0.8)) / 1.3) + 1e-300
        weights, tame = 1 / (1 + (residuals / reach) ** 2), residuals.clip(-reach, reach) / reach
        memory = min(max((tame[1:] * tame[:-1]).sum() / ((tame**2).sum() + 1e-300), 0.0), 0.95)
    return solution, residuals[1:] - memory * residuals[:-1]


def _less_seasonal(columns: Floats, phases: Array) -> Floats:
    """Without most of each phase's mean. A little stays, so that a covariate that keeps to the clock still counts."""
    left, tame = columns.copy(), columns.clip(*np.quantile(columns, [0.01, 0.99], axis=0))
    for phase in np.unique(phases):
        left[phases == phase] -= 0.9 * tame[phases == phase].mean(0)
    return left


def _noise_curve(levels: Floats, residuals: Floats) -> Floats:
    """Where the noise clearly varies with the level, its factor at a few levels."""
    parts = np.array_split(np.argsort(levels, kind="stable"), _NOISE_KNOTS)
    sizes = np.array([np.quantile(abs(residuals[part]), 0.8) for part in parts])
    varies = len(levels) > _FEWEST * _NOISE_KNOTS and sizes.max() > 2 * sizes.min()
    factors = (sizes / np.sqrt((sizes**2).mean())).clip(0.1) if varies else np.ones(_NOISE_KNOTS)
    return np.array([[np.median(levels[part]) for part in parts], factors])


def fit_curves(values: Floats, blank: Curves, usable: Array, phases: Array | None) -> Curves:
    """Fit the curves that `blank` names to the `usable` cells. Each is straight and prompt unless more clearly pays.

    `phases` sorts the rows by their place in a season, whose effect is then kept apart from the covariates'.
    """
    covariates = blank.channels
    places = [_place_knots(values[:, c], max(min(_MOST_KNOTS, _ALL_KNOTS // len(covariates)), 2)) for c in covariates]
    curves, columns, owners, bends = (
        new_curves(covariates, values.shape[1], max(map(len, places))),
        [np.ones(len(values))],
        [-1],
        [False],
    )
    for c, (knots, x) in enumerate(zip(places, values[:, covariates].T, strict=True)):
        curves.knots[c, : len(knots)], curves.covariates[Covariate.KNOTS, c] = knots, len(knots)
        if len(knots) > 1:
            x = np.where((x >= knots[0]) & (x <= knots[-1]), x, np.nan)
            steps = np.nan_to_num(np.diff(x, prepend=np.nan))
            curves.covariates[Covariate.STEP, c] = np.mean(steps**2)
            columns += [part / np.ptp(knots) for part in (steps, *(np.maximum(x - knot, 0) for knot in knots[:-1]))]
            owners, bends = owners + [c] * len(knots), bends + [True, False] + [True] * (len(knots) - 2)
    curves.drives[:], everything = blank.drives, np.column_stack(columns)
    for k in np.flatnonzero(acted_on(blank)):
        acting = np.append(blank.drives[:, k] | ~blank.drives.any(), True)[owners]
        design, owner, bent = everything[:, acting], np.array(owners)[acting], np.array(bends)[acting]
        rows = usable[:, k] & (abs(values[:, k]) < 1e100) & ~np.isnan(design).any(1)
        if rows.sum() < _FEWEST + (~bent).sum():
            continue
        y, x, solution = values[rows, k] - np.median(values[rows, k]), design[rows], np.zeros(len(bent))
        whole = x
        if phases is not None:
            y, x = _less_seasonal(y[:, None], phases[rows])[:, 0], _less_seasonal(x, phases[rows])
        solution[~bent], straight = _regress(y, x[:, ~bent], bent[~bent])
        if bent.any():
            curved, left = _regress(y, x, bent)
            if abs(left).mean() < abs(straight).mean() * (0.98 - 3 * bent.sum() / len(y)):
                solution = curved
        for c, knots in enumerate(places):
            if c in owner:
                late, *turns = solution[owner == c] / np.ptp(knots)
                curves.heights[c, 1 : len(knots), k] = np.cumsum(np.cumsum(turns) * np.diff(knots))
                curves.slopes[:, c, k] = late, abs(np.cumsum(turns)).max()
        levels = np.einsum("ia,a->i", whole, solution) - solution[0]
        curves.noise[:, :, k] = _noise_curve(levels[1:], np.diff(y - np.einsum("ia,a->i", x, solution)))
    return curves
