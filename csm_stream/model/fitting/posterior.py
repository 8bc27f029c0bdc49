"""The result of a batch fit."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from csm_stream.model.compiling import Floats
from csm_stream.model.fitting.diagnostics import convergence
from csm_stream.model.scoring.known import CellScores, Model

_MOST_R_HAT, _LEAST_SIZE = 1.1, 50


def _describe(draws: Floats) -> dict[str, Floats]:
    low, high = np.quantile(draws, [0.025, 0.975], axis=0) if draws.size else np.zeros((2, 0))
    r_hat, size = convergence(draws)
    return {"mean": draws.mean(0), "low": low, "high": high, "r_hat": r_hat, "effective_size": size}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The draws of `fit`, in the input's units."""

    precision: Floats
    """(draws, p, p)"""
    coefficients: Floats
    """(draws, q): any intercepts, then the coefficients of `x`, channel by channel where each has its own."""
    outlier_rate: Floats
    """(draws,)"""
    outlier_probability: Floats
    """(n, p), NaN for a missing cell."""
    _readings: Floats
    _mean: Floats
    _tail: tuple[float, bool]

    def __repr__(self) -> str:
        return "<Posterior: {} draws, {} rows, {} channels>".format(len(self.precision), *self._readings.shape)

    @cached_property
    def covariance(self) -> Floats:
        """(draws, p, p)"""
        scale = np.sqrt(np.diagonal(self.precision, axis1=1, axis2=2))
        scales = scale[:, None] * scale[:, :, None]
        return np.asarray(np.linalg.inv(self.precision / scales) / scales)

    def _model(self, mean: Floats) -> Model:
        gamma, one_sided = self._tail
        rate = max(float(self.outlier_rate.mean()), 1e-300)
        return Model(mean, self.covariance.mean(0), rate, gamma=gamma, one_sided=one_sided)

    def model(self) -> Model:
        """A model at the posterior means, for scoring new rows. A fitted `x` is held at its average."""
        return self._model(self._mean.mean(0))

    @cached_property
    def _scores(self) -> CellScores:
        return self._model(np.zeros(self._mean.shape[1])).score(self._readings - self._mean)

    @property
    def expected(self) -> Floats:
        """(n, p): what each cell should have read, given its `x` and the clean cells of its row."""
        return self._mean + self._scores.expected

    @property
    def spread(self) -> Floats:
        """(n, p): the standard deviation around `expected`."""
        return self._scores.spread

    def cleaned(self) -> Floats:
        """(n, p): the readings, with `expected` in place of missing cells and of outliers (probability above 0.5)."""
        return np.where(self.outlier_probability <= 0.5, self._readings, self.expected)

    def edges(self) -> list[tuple[int, int, float]]:
        """Pairs of channels whose precision entry has a 95% interval without zero, with their partial correlation."""
        low, high = np.quantile(self.precision, [0.025, 0.975], axis=0)
        root = np.sqrt(np.diagonal(self.precision, axis1=1, axis2=2))
        partial = -(self.precision / root[:, None] / root[:, :, None]).mean(0)
        found = [(int(j), int(k), float(partial[j, k])) for j, k in np.argwhere(np.triu((low > 0) | (high < 0), 1))]
        return sorted(found, key=lambda edge: -abs(edge[2]))

    def summary(self) -> dict[str, dict[str, Any]]:
        """For `precision`, `covariance`, `coefficients` and `outlier_rate`: the `mean`, the 95% interval (`low`,
        `high`), split `r_hat` and `effective_size`. Warns when the chain is too short to trust."""
        names = ("precision", "covariance", "coefficients", "outlier_rate")
        result = {name: _describe(getattr(self, name)) for name in names}
        # A rate that is as good as zero wanders over many orders of magnitude, and changes nothing.
        judged = names if result["outlier_rate"]["high"] * self._readings.size > 10 else names[:3]
        r_hat, size = (
            np.concatenate([result[name][key].ravel() for name in judged]) for key in ("r_hat", "effective_size")
        )
        if not (r_hat.max() <= _MOST_R_HAT and size.min() >= _LEAST_SIZE):
            warnings.warn(
                f"the chain has not mixed well (largest R-hat {r_hat.max():.2f}, smallest effective sample size "
                f"{size.min():.0f}); ask for more draws and a longer burn-in",
                RuntimeWarning,
                stacklevel=2,
            )
        return result
