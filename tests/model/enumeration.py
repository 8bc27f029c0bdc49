"""A slow, obvious account of one row: a sum over all outlier sets, each integrated on a dense grid.

It follows the model's definition, in t, and shares nothing with the package. Up to three cells.
"""

from itertools import product

import numpy as np
from scipy.stats import multivariate_normal


def _grid(e, sd, gamma, one_sided, points):
    """Nodes in 1/t, and each one's prior mass times the Jacobian |1/t|. They stop where the normal has no mass."""
    nodes, weights = np.polynomial.legendre.leggauss(points)
    top = min(1.0, 12 * sd / abs(e))
    v, dv = top * ((nodes + 1) / 2) ** 2, top * weights * (nodes + 1) / 2
    mass = gamma * (1 - np.log(v)) ** -(1 + gamma) * dv
    return (v, mass) if one_sided else (np.r_[v, -v], np.r_[mass, mass] / 2)


def probabilities(row, covariance, rate, gamma=1.0, one_sided=False, points=48):
    row, covariance = np.asarray(row, float), np.asarray(covariance, float)
    seen = np.flatnonzero(~np.isnan(row))
    normal = multivariate_normal(cov=covariance[np.ix_(seen, seen)])
    states = np.array(list(product([0, 1], repeat=len(seen))))
    weights = []
    for state in states:
        axes = [
            _grid(row[k], covariance[k, k] ** 0.5, gamma, one_sided, points) if z else (np.ones(1), np.ones(1))
            for k, z in zip(seen, state, strict=True)
        ]
        shrunk = np.stack(np.meshgrid(*(v for v, _ in axes), indexing="ij"), -1).reshape(-1, len(seen)) * row[seen]
        mass = np.prod(np.meshgrid(*(m for _, m in axes), indexing="ij"), axis=0).ravel()
        weights.append(np.prod(np.where(state, rate, 1 - rate)) * np.sum(mass * normal.pdf(shrunk)))
    result = np.full(len(row), np.nan)
    result[seen] = np.array(weights) @ states / np.sum(weights)
    return result
