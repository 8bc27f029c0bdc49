"""The batch fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from csm_stream.model.cell import tabulate
from csm_stream.model.compiling import Floats
from csm_stream.model.fitting.collapsed import run_collapsed
from csm_stream.model.fitting.paper_sampler import run_paper
from csm_stream.model.fitting.posterior import Posterior
from csm_stream.model.fitting.regression import FAR, Regression, checked_readings, robust_precision, standardise
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER, Cells, Draws, Prior
from csm_stream.model.inputs import as_gamma, as_seed
from csm_stream.settings import choice, integer

_MOST_NUMBERS = 2 * 10**8
_CELLS_A_CALL = 2 * 10**6
"""A kernel cannot be interrupted, so a run is cut into calls of about this many cell updates."""


def _scatter(precision: Floats) -> Floats:
    """Centre the precision's prior on the channels' conditional variances, less where that would blur a relation.

    A vaguer prior has nearly all its mass on singular covariances, which the data cannot rule out once most rows hold
    an outlier.
    """
    sd = precision.diagonal() ** -0.5
    tightest = np.linalg.eigvalsh(precision * sd * sd[:, None])[-1]
    return np.asarray((len(sd) + 1) * np.minimum(sd, 1.0) ** 2 * min(2.5 / tightest, 1.0))


def _prior(name: str, data: Regression) -> Prior:
    p, count = len(data.scale), len(data.coefficients)
    if name == "paper":
        return Prior(float(p), (2 * p + 1) / data.scale**2, 0.05, 1.0, np.full(count, 0.01))
    # A coefficient's prior standard deviation lets its column move the readings by 100 times their own size.
    target = data.residual.clip(-FAR, FAR) + np.einsum("kd,kdn->kn", data.coefficients[data.index], data.design)
    reach = (data.design**2).mean(2) / (1 + np.nanmean(target**2, axis=1))[:, None]
    precision = np.bincount(data.index.ravel(), reach.ravel(), count) / np.bincount(data.index.ravel(), minlength=count)
    return Prior(
        p + 1.0, _scatter(robust_precision(data.residual)), 0.05, 1.0, np.where(precision > 0, 1e-4 * precision, 1.0)
    )


def _start(residual: Any, gaussian: bool) -> Cells:
    missing = np.isnan(residual)
    residual = np.where(missing, 0.0, residual)
    if gaussian and (abs(residual) > 1e7).any():
        raise ValueError("the Gaussian variant cannot fit a cell that is infinite or 1e7 standard deviations out")
    far = (abs(residual) > FAR) & (not gaussian)
    state = np.select([missing, far], [MISSING, OUTLIER], CLEAN).astype(np.int8)
    return Cells(residual, np.where(far, 0.5 * np.sign(residual), residual), state)


def _checked(name: str, convert: Any, value: Any) -> Any:
    try:
        return convert(value)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def fit(
    y: Any,
    x: Any = None,
    intercept: bool = True,
    prior: str = "scaled",
    sampler: str = "collapsed",
    draws: int = 1000,
    burn_in: int = 1000,
    seed: int = 0,
    *,
    variant: str = "csm",
    gamma: float = 1.0,
) -> Posterior:
    """Draw from the posterior of the covariance (Sigma), coefficients (beta) and outlier rate (phi).

    y: (n, p) readings. NaN is a missing cell, and an infinite cell is an outlier.
    x: an (n, p, q) design whose q coefficients all channels share, or (n, d) covariates with coefficients by channel.
    intercept: give each channel an intercept of its own.
    prior: "scaled", which takes its scale from the data, or "paper".
    sampler: "collapsed", or "paper" for the slower one that the paper describes.
    variant: "csm"; "pcs", whose outliers keep the sign of their clean value; or "gaussian", which has none.
    gamma: the shape of the outliers' log-Pareto tail.
    """
    prior = _checked("prior", choice("scaled", "paper"), prior)
    run = run_paper if _checked("sampler", choice("collapsed", "paper"), sampler) == "paper" else run_collapsed
    variant = _checked("variant", choice("csm", "pcs", "gaussian"), variant)
    draws, burn_in = _checked("draws", integer(1, 10**7), draws), _checked("burn_in", integer(0, 10**7), burn_in)
    tail, rng = tabulate(as_gamma(gamma), variant == "pcs"), np.random.default_rng(as_seed(seed))
    readings = checked_readings(y)
    n, p = readings.shape
    if draws * p * p > _MOST_NUMBERS:
        raise ValueError(f"{draws} draws of {p} channels are past the limit; ask for {_MOST_NUMBERS // p**2} at most")

    data = standardise(readings, x, bool(intercept), centred=prior == "scaled")
    cells, beliefs = _start(data.residual, variant == "gaussian"), _prior(prior, data)
    coefficients, rate = data.coefficients, 0.0 if variant == "gaussian" else 0.01
    probability, parts, step = np.zeros((p, n)), [], max(1, _CELLS_A_CALL // (n * p))
    for total, kept in ((burn_in, False), (draws, True)):
        for done in range(0, total, step):
            count = min(step, total - done)
            sums = probability if kept else np.zeros((p, 0))
            part = Draws(np.empty((count, p, p)), np.tile(coefficients, (count, 1)), np.full(count, rate), sums)
            run(cells, data.design, data.index, beliefs, tail, part, rng)
            coefficients, rate = part.coefficients[-1], part.outlier_rate[-1]
            if not (np.isfinite(part.precision).all() and np.isfinite(coefficients).all()):
                raise ValueError("the covariance became singular: some columns of y or x repeat others almost exactly")
            parts += [part[:3]] * kept

    precision, coefficients, rates = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    return Posterior(
        precision=precision / data.scale / data.scale[:, None],
        coefficients=data.in_user_units(coefficients),
        outlier_rate=rates,
        outlier_probability=np.where(np.isnan(readings), np.nan, probability.T / draws),
        _readings=readings.copy(),
        _mean=data.mean(coefficients.mean(0)),
        _tail=(tail.gamma, tail.one_sided),
    )
