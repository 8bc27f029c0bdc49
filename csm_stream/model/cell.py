"""One cell given the rest of its row.

A residual is `e = t w`, with `w ~ N(m, s^2)` given the other cells. A clean cell has `t = 1`. For an outlier,
`|t| > 1` is log-Pareto, and with `a = |e| / s` and `b = sign(e) m / s` the density of `e / s` is

    gamma / (2a) * integral over |w| < a of N(w; b, 1) (1 + log(a / |w|))^-(1 + gamma) dw.

The one-sided variant keeps `0 < w < a` and doubles the constant. The last factor is called the weight here.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from csm_stream.model.chance import Chance, exponential, normal, uniform
from csm_stream.model.compiling import Array, Floats, entry, inlined_kernel, kernel, vector_kernel
from csm_stream.model.normal import LOG_ROOT_TWO_PI, truncated

HUGE = 1e290
"""Residuals are clipped here, in standard deviations, which leaves room to divide by a conditional one."""
TINY = 1e-9

_NEAR, _NEAR_STEPS = 8, 16
_RATIO, _RATIO_STEPS = 5, 32
_CENTRE, _CENTRE_STEPS = 8, 8
_SHARES, _MILD = 2048, 4.0
_QUICK_TRIES, _MOST_TRIES = 16, 200


class Tail(NamedTuple):
    """The outlier distribution, tabulated."""

    depth: Array
    """The `d` at which `(1 + d)^-(1 + gamma)` is the mean weight, over all `a` and `b` on warped axes."""
    near: Array
    """The whole log density less its Gaussian fall-off, on plain axes, for the small `a` and `b` of most cells."""
    shares: Array
    """Evenly spaced quantiles of `|w| / a` under the weight alone."""
    gamma: float
    one_sided: bool


@inlined_kernel
def _between(table: Array, x: float, y: float) -> float:
    # Unsigned indices spare the check for negative ones.
    i, j, below, beside = np.uint32(x), np.uint32(y), np.uint32(x + 1), np.uint32(y + 1)
    x, y = x - float(i), y - float(j)
    low = table[i, j] + y * (table[i, beside] - table[i, j])
    return float(low + x * (table[below, j] + y * (table[below, beside] - table[below, j]) - low))


@kernel
def log_weight(tail: Tail, a: float, w: float) -> float:
    return -(1 + tail.gamma) * math.log1p(max(math.log(a / max(abs(w), 1e-9)), 0.0))


@kernel
def log_constant(tail: Tail, a: float) -> float:
    return math.log(tail.gamma / (a if tail.one_sided else 2 * a))


@kernel
def lowest(tail: Tail, a: float) -> float:
    return 0.0 if tail.one_sided else -a


@kernel
def log_mean_weight(tail: Tail, a: float, b: float) -> float:
    b = b if tail.one_sided else abs(b)
    size = math.sqrt(1 + b * b)
    ratio = math.log(a / size)
    # The square root packs the grid around a = b, where the truncation sets in.
    x = math.copysign(math.sqrt(abs(ratio)), ratio)
    y = math.copysign(math.log(abs(b) + size), b)
    x = min(_RATIO - 1e-9, x) if x > -_RATIO else -_RATIO
    y = min(_CENTRE - 1e-9, y) if y > -_CENTRE else -_CENTRE
    y += _CENTRE if tail.one_sided else 0
    depth = _between(tail.depth, (x + _RATIO) * _RATIO_STEPS, max(y, 0.0) * _CENTRE_STEPS)
    return -(1 + tail.gamma) * math.log1p(depth + max(ratio - _RATIO**2, 0.0))


@kernel
def _far_log_density(tail: Tail, a: float, b: float) -> float:
    a = max(a, TINY)
    low, high = lowest(tail, a) - b, a - b
    log_mass = 0.0 if low < -5 and high > 5 else truncated(low, high, 0.5)[1]
    return log_constant(tail, a) + log_mass + log_mean_weight(tail, a, b)


@kernel
def _fall_off(tail: Tail, a: float, b: float) -> float:
    gap = max(b - a, lowest(tail, a) - b, 0.0)
    return 0.5 * gap * gap


@inlined_kernel
def log_outlier_density(tail: Tail, e: float, m: float) -> float:
    """The log density of an outlier's residual; `e` and `m` are in conditional standard deviations."""
    a = abs(e)
    b = (m if e >= 0 else -m) if tail.one_sided else abs(m)
    if a < _NEAR and abs(b) < _NEAR:
        y = b + _NEAR if tail.one_sided else b
        return _between(tail.near, a * _NEAR_STEPS, y * _NEAR_STEPS) - _fall_off(tail, a, b)
    return _far_log_density(tail, a, b)


@vector_kernel
def near_odds(out: Floats, tail: Tail, prior: float, residuals: Floats, means: Floats, sds: Floats) -> int:
    """Many cells' log odds of being outliers. Those beyond the `near` table get infinity; return their number."""
    far = 0
    for k in range(len(out)):
        inverse = 1 / sds[k]
        e, m = residuals[k] * inverse, means[k] * inverse
        a, b = abs(e), (m if e >= 0 else -m) if tail.one_sided else abs(m)
        near = (a < _NEAR) & (abs(b) < _NEAR)
        x, y = a if near else 0.0, (b + _NEAR * tail.one_sided) if near else 0.0
        density = _between(tail.near, x * _NEAR_STEPS, y * _NEAR_STEPS) - _fall_off(tail, a, b)
        out[k] = prior + density + 0.5 * (e - m) ** 2 + LOG_ROOT_TWO_PI if near else math.inf if e == e else e
        far += not near
    return far


@kernel
def log_clean_density(distance: float) -> float:
    return -0.5 * min(distance * distance, 1e300) - LOG_ROOT_TWO_PI


@inlined_kernel
def draw_outlier(tail: Tail, e: float, m: float, rng: Chance) -> float:
    """Draw an outlier's `w`, in conditional standard deviations; `t = e / w` follows, with its sign."""
    sign = 1.0 if e >= 0 else -1.0
    a, b = max(abs(e), TINY), sign * m
    # Most outliers are mild. For them the weight proposes and the normal accepts, which needs no logarithm.
    least = _fall_off(tail, a, b)
    for _ in range(_QUICK_TRIES if a < _MILD + abs(b) else 0):
        x = _SHARES * (uniform(rng) if tail.one_sided else 2 * uniform(rng) - 1)
        knot = np.uint32(abs(x))
        share = tail.shares[knot] + (abs(x) - knot) * (tail.shares[np.uint32(knot + 1)] - tail.shares[knot])
        w = math.copysign(a * share, x)
        if exponential(rng) > 0.5 * (w - b) ** 2 - least:
            return sign * w
    return sign * _draw_far(tail, a, b, rng)


@kernel
def _draw_far(tail: Tail, a: float, b: float, rng: Chance) -> float:
    """The truncated normal proposes, and the weight accepts."""
    low = lowest(tail, a)
    # The weight is bounded at the largest |w| that the truncated normal reaches. A bound at `a` would take
    # half a million tries for a cell at 1e300.
    mode = min(max(b, low), a)
    reach = abs(mode) + 25 / (math.sqrt((b - mode) ** 2 + 25) + abs(b - mode))
    bound, inside = 1 + math.log(a / min(max(reach, TINY), a)), low < b < a and a > _MILD
    w = mode
    for _ in range(_MOST_TRIES):
        w = b + (normal(rng) if inside else truncated(low - b, a - b, uniform(rng))[0])
        if not inside or low <= w <= a:
            ratio = bound / (1 + max(math.log(a / max(abs(w), TINY)), 0.0))
            if uniform(rng) < ratio * (ratio if tail.gamma == 1 else ratio**tail.gamma):
                break
    return min(max(w, low), a)


def _depths(a: Array, b: Array, gamma: float, one_sided: bool) -> Array:
    """The mean weight by Gauss-Legendre quadrature over the stretch of `0 < w < a` that holds the mass."""
    nodes, weights = np.polynomial.legendre.leggauss(28)
    x = (nodes + 1) / 2
    mode = np.clip(b, 0, a)
    reach = 36 / (np.sqrt((b - mode) ** 2 + 36) + abs(b - mode))
    low, high = np.maximum(mode - reach, 0), np.minimum(mode + reach, a)
    # Squared nodes crowd towards zero, where the weight has a logarithmic notch.
    w = low + (high - low) * x**2
    mass = weights * x * np.exp(-0.5 * (w - mode) * (w + mode - 2 * b))
    if not one_sided:
        mass *= 1 + np.exp(-2 * w * b)
    mean = (mass * (1 + np.log(a / w)) ** -(1 + gamma)).sum(-1) / mass.sum(-1)
    return np.asarray(mean ** (-1 / (1 + gamma)) - 1)


def _shares(gamma: float) -> Array:
    edges = np.linspace(0, 1, 16 * _SHARES + 1) ** 2
    mass = np.append(0, np.cumsum(np.diff(edges) * (1 - np.log((edges[1:] + edges[:-1]) / 2)) ** -(1 + gamma)))
    return np.asarray(np.interp(np.arange(_SHARES + 2) / _SHARES, mass / mass[-1], edges))


@entry()
def _fill_near(tail: Tail) -> None:
    for i in range(tail.near.shape[0]):
        for j in range(tail.near.shape[1]):
            a, b = max(i / _NEAR_STEPS, 1e-4), j / _NEAR_STEPS - (_NEAR if tail.one_sided else 0)
            tail.near[i, j] = _far_log_density(tail, a, b) + _fall_off(tail, a, b)


@lru_cache(maxsize=8)
def tabulate(gamma: float = 1.0, one_sided: bool = False) -> Tail:
    x = np.arange(-_RATIO * _RATIO_STEPS, _RATIO * _RATIO_STEPS + 1) / _RATIO_STEPS
    y = np.arange(-_CENTRE * _CENTRE_STEPS * one_sided, _CENTRE * _CENTRE_STEPS + 1) / _CENTRE_STEPS
    a = np.exp(x * abs(x))[:, None] * np.cosh(y)
    depth = _depths(a[..., None], np.sinh(y)[None, :, None], gamma, one_sided)
    near = np.empty((_NEAR * _NEAR_STEPS + 2, _NEAR * _NEAR_STEPS * (1 + one_sided) + 2))
    tail = Tail(depth, near, _shares(gamma), float(gamma), bool(one_sided))
    _fill_near(tail)
    return tail
