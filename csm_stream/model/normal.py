"""The standard normal distribution, accurate far into its tails."""

from __future__ import annotations

import math

from csm_stream.model.compiling import inlined_kernel, kernel

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_FAR = -30.0


@kernel
def cdf(x: float) -> float:
    if x > 8.5:
        return 1.0
    return 0.5 * math.erfc(-x / math.sqrt(2))


@kernel
def quantile(p: float) -> float:
    """Acklam's rational approximation, whose relative error is about 1e-9."""
    tail = min(p, 1 - p)
    if tail > 0.02425:
        q = p - 0.5
        r = q * q
        top = ((-39.69683028665376 * r + 220.9460984245205) * r - 275.9285104469687) * r + 138.3577518672690
        bottom = ((-54.47609879822406 * r + 161.5858368580409) * r - 155.6989798598866) * r + 66.80131188771972
        return ((top * r - 30.66479806614716) * r + 2.506628277459239) * q / ((bottom * r - 13.28068155288572) * r + 1)
    q = math.sqrt(-2 * math.log(max(tail, 1e-300)))
    top = ((-0.007784894002430293 * q - 0.3223964580411365) * q - 2.400758277161838) * q - 2.549732539343734
    bottom = ((0.007784695709041462 * q + 0.3224671290700398) * q + 2.445134137142996) * q + 3.754408661907416
    x = ((top * q + 4.374664141464968) * q + 2.938163982698783) / (bottom * q + 1)
    return x if p < 0.5 else -x


@kernel
def truncated(low: float, high: float, u: float) -> tuple[float, float]:
    """The `u` quantile of a normal kept between `low` and `high`, and the log of the mass between them."""
    sign = 1.0
    if low + high > 0:  # the cdf keeps its digits on the left only
        low, high, u, sign = -high, -low, 1 - u, -1.0
    if high > _FAR:
        below = cdf(low) if low > min(high, 0.0) - 9 else 0.0
        mass = max(cdf(high) - below, 1e-300)
        return sign * min(max(quantile(below + u * mass), low), high), math.log(mass)
    # Out here the distance from the nearer bound is exponential.
    high = max(high, -1e100)
    rate = -high - 1 / high
    share = max(-math.expm1(rate * min(low - high, 0.0)), 1e-300)
    x = high + math.log1p(-(1 - u) * share * (1 - 1e-16)) / rate
    return sign * x, math.log(share / rate) - 0.5 * high * high - LOG_ROOT_TWO_PI


@kernel
def log_add(a: float, b: float) -> float:
    high, low = max(a, b), min(a, b)
    return high + math.log1p(math.exp(low - high)) if low > high - 30 else high


@kernel
def logistic(log_odds: float) -> float:
    return 1 / (1 + math.exp(-max(log_odds, -700.0)))


@inlined_kernel
def quick_logistic(log_odds: float) -> float:
    """The same to eight digits, by arithmetic that vector instructions can do."""
    x = (700.0 if log_odds < -700 else -700.0 if log_odds > 700 else -log_odds) / 1024
    power = 1.0
    for term in range(12, 0, -1):
        power = 1 + power * x * (1 / term)
    for _ in range(10):
        power *= power
    return 1 / (1 + power)
