"""Kernels are plain Python when Python calls them, so these tests run them with the compiler off."""

import numpy as np
import pytest
from scipy import integrate, stats

from csm_stream.model import cell, linear, normal
from csm_stream.model.normal import logistic, quick_logistic
from csm_stream.model.scoring import swept


def integral(a, b, gamma, one_sided, upto=np.inf):
    """The outlier's density by adaptive quadrature, over the peak of the normal's part in the range."""
    low = 0.0 if one_sided else -a
    peak = np.clip(b, low, a)
    reach = 40 / (abs(b - peak) + 4)
    start, stop = max(low, peak - reach), min(a, peak + reach, upto)

    def integrand(w):
        return np.exp(-0.5 * (w - peak) * (w + peak - 2 * b)) * (1 + np.log(a / abs(w))) ** -(1 + gamma) if w else 0.0

    value = integrate.quad(integrand, start, stop, points=[0] if start < 0 < stop else None, limit=200)[0]
    return np.log(value * gamma / (a if one_sided else 2 * a)) + stats.norm.logpdf(peak - b)


@pytest.mark.parametrize(("gamma", "one_sided"), [(1.0, False), (0.3, False), (2.5, False), (1.0, True)])
def test_the_table_agrees_with_quadrature(gamma, one_sided):
    rng, tail = np.random.default_rng(1), cell.tabulate(gamma, one_sided)
    sizes = 10 ** rng.uniform(-2, 3, 120)
    cases = [
        *zip(rng.uniform(0.01, 9, 120), rng.uniform(-9, 9, 120), strict=True),
        *zip(sizes, sizes + rng.normal(0, 3, 120), strict=True),
        *zip(10 ** rng.uniform(1, 280, 60), rng.normal(0, 5, 60), strict=True),
        *zip(rng.uniform(0.1, 5, 40), rng.uniform(30, 300, 40), strict=True),
    ]
    errors = [cell.log_outlier_density(tail, a, b) - integral(a, b, gamma, one_sided) for a, b in cases]
    assert np.abs(errors).max() < 0.01
    assert np.abs(errors).mean() < 0.001


@pytest.mark.parametrize(("e", "m"), [(0.7, 0.2), (-4.0, 1.5), (2.0, 6.0), (5.0, 0.3), (12.0, -2.0), (1e200, -1.0)])
@pytest.mark.parametrize("one_sided", [False, True])
def test_an_outliers_core_follows_its_conditional(e, m, one_sided):
    rng, tail, sign = np.random.default_rng(2), cell.tabulate(1.0, one_sided), np.sign(e)
    draws = sign * np.array([cell.draw_outlier(tail, e, m, rng) for _ in range(2000)])
    whole = integral(abs(e), sign * m, 1.0, one_sided)
    for level in (0.1, 0.3, 0.5, 0.7, 0.9):
        below = np.exp(integral(abs(e), sign * m, 1.0, one_sided, np.quantile(draws, level)) - whole)
        assert below == pytest.approx(level, abs=4 * np.sqrt(level * (1 - level) / len(draws)))


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (3, 3.01), (-12, -9), (45, 80), (-1e4, -500), (-1e290, 1e290)])
def test_the_truncated_normal_holds_far_into_the_tails(low, high):
    for u in (0.01, 0.4, 0.95):
        x, log_mass = normal.truncated(low, high, u)
        assert x == pytest.approx(stats.truncnorm.ppf(u, low, high), abs=2e-4)
        assert log_mass == pytest.approx(stats.norm.logpdf(x) - stats.truncnorm.logpdf(x, low, high), abs=1e-4)


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 0.0, 1e308])
def test_a_draw_ends_whatever_it_is_given(value):
    class Counted:
        calls = 0

        def random(self):
            self.calls += 1
            return 0.999

        standard_normal = standard_exponential = random

    for e, m in ((value, 1.0), (1.0, value), (value, value)):
        rng = Counted()
        with np.errstate(all="ignore"):
            try:
                cell.draw_outlier(cell.tabulate(), np.float64(e), np.float64(m), rng)
            except ValueError:  # Python's math refuses what the compiled code turns into NaN.
                continue
        assert rng.calls <= 450


@pytest.mark.parametrize("size", [1, 4, 7, 22])
def test_the_linear_algebra_agrees_with_numpy(size):
    rows = np.random.default_rng(size).normal(size=(size, 40))
    matrix, inverse, root = np.empty((3, size, size))
    linear.gram(matrix, rows, False)
    np.testing.assert_allclose(matrix, rows @ rows.T)
    linear.invert(inverse, root, matrix.copy())
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-12)
    white, products = np.empty((2, size))
    linear.whiten(white, products, rows[:, 0].copy(), root)
    np.testing.assert_allclose([white, products], [rows[:, 0] @ root, inverse @ rows[:, 0]], atol=1e-12)
    swept = inverse.copy()
    linear.toggle(swept, size, 0)
    np.testing.assert_allclose(swept[1:, 1:], np.linalg.inv(matrix[1:, 1:]), atol=1e-12)
    linear.toggle(swept, size, 0)
    np.testing.assert_allclose(swept, inverse, atol=1e-12)


def test_a_lazily_swept_matrix_equals_one_that_is_swept_whole():
    rng = np.random.default_rng(0)
    precision = np.linalg.inv(np.cov(rng.normal(size=(6, 30))))
    whole, lazy = precision.copy(), swept.new_swept(6)
    swept.reset(lazy)
    for k, j in rng.integers(0, 6, (150, 2)):
        swept.change(lazy, precision, k, 1 / whole[k, k], 1 / abs(whole[k, k]), -1 / whole[k, k])
        linear.toggle(whole, 6, k)
        swept.catch_up(lazy, precision, j)
        np.testing.assert_allclose(lazy.lines[j], whole[j], atol=1e-10)


def test_the_quick_logistic_is_the_logistic():
    for odds in np.append(np.linspace(-60, 60, 241), [-699.0, np.inf, -np.inf, np.nan]):
        np.testing.assert_allclose(quick_logistic(odds), logistic(odds), rtol=1e-8)
