"""How far a chain's draws can be trusted, after Vehtari and others (2021), on the two halves of one chain."""

from __future__ import annotations

import numpy as np

from csm_stream.model.compiling import Floats


def _halves(draws: Floats) -> Floats:
    """(2, draws / 2, parameters) normal scores of the ranks, so that a heavy tail cannot hide poor mixing."""
    from scipy.special import ndtri
    from scipy.stats import rankdata

    half = len(draws) // 2
    kept = draws[len(draws) - 2 * half :].reshape(2 * half, -1)
    return np.asarray(ndtri((rankdata(kept, axis=0) - 0.375) / (2 * half + 0.25))).reshape(2, half, -1)


def convergence(draws: Floats) -> tuple[Floats, Floats]:
    """Each parameter's split R-hat and effective sample size. NaN for a constant, or with under eight draws."""
    shape = draws.shape[1:]
    if len(draws) < 8 or not draws.size:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    halves = _halves(draws)
    n, means = halves.shape[1], halves.mean(1, keepdims=True)
    spectrum = abs(np.fft.rfft(halves - means, 2 * n, axis=1)) ** 2
    autocovariance = np.fft.irfft(spectrum, axis=1)[:, : n // 2 * 2].mean(0) / n
    within = autocovariance[0] * n / (n - 1)
    pooled = autocovariance[0] + means.var(0, ddof=1)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = 1 - (within - autocovariance) / pooled
        # Geyer's rule: sums of neighbouring lags count while they are positive, and may not grow.
        pairs = np.minimum.accumulate((correlation[::2] + correlation[1::2]).clip(min=0))
        size = 2 * n / np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(2 * n))
        return np.sqrt(pooled / within).reshape(shape), size.reshape(shape)
