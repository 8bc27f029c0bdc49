import warnings

import numpy as np
import pytest
from scipy.signal import lfilter

from csm_stream import fit
from csm_stream.model.fitting import batch
from csm_stream.model.fitting.diagnostics import convergence
from tests.made_up import chain, equal, normal_rows


def dirty(seed, n=300, p=4):
    rng = np.random.default_rng(seed)
    clean = normal_rows(rng, n, chain(p, 0.7))
    hit = rng.random(clean.shape) < 0.03
    return clean, clean + 12 * hit, hit


def test_it_finds_the_outliers_the_graph_and_the_clean_values():
    clean, rows, hit = dirty(0, 600)
    rows[5, 2] = np.nan
    posterior = fit(rows + 50, draws=500, burn_in=200)
    assert ((posterior.outlier_probability > 0.5) == hit)[6:].mean() > 0.998
    assert np.isnan(posterior.outlier_probability[5, 2])
    np.testing.assert_allclose(posterior.covariance.mean(0), np.cov(clean.T), atol=0.08)
    np.testing.assert_allclose(posterior.coefficients.mean(0), 50 + clean.mean(0), atol=0.04)
    assert {edge[:2] for edge in posterior.edges()[:3]} == {(0, 1), (1, 2), (2, 3)}
    cleaned = posterior.cleaned()
    assert np.isfinite(cleaned).all()
    assert np.std((cleaned - 50 - clean)[hit]) < 0.8
    assert posterior.model().score([50, 58, 50, 50]).probability.round().tolist() == [[0, 1, 0, 0]]


@pytest.mark.parametrize(("outliers", "missing"), [(0.1, 0.0), (0.02, 0.2)])
def test_the_precision_does_not_run_away_when_few_rows_are_whole(outliers, missing):
    rng, covariance = np.random.default_rng(7), chain(12, 0.5)
    rows = normal_rows(rng, 200, covariance) + 10 * (rng.random((200, 12)) < outliers)
    rows[rng.random(rows.shape) < missing] = np.nan
    ratios = np.linalg.eigvals(fit(rows).precision.mean(0) @ covariance).real
    assert 0.4 < ratios.min() < ratios.max() < 4


def test_the_two_samplers_agree_with_covariates_and_gaps():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(150, 2))
    rows = dirty(1, 150, 3)[1] + x @ [[1, 0, -2], [0, 3, 0]]
    rows[rng.random(rows.shape) < 0.1] = np.nan
    ours, theirs = (fit(rows, x, sampler=name, draws=2500, burn_in=300) for name in ("collapsed", "paper"))
    np.testing.assert_allclose(ours.coefficients.mean(0), [0, 0, 0, 1, 0, 0, 3, -2, 0], atol=0.3)
    for name in ("coefficients", "precision"):
        draws = getattr(ours, name)
        assert (abs(draws.mean(0) - getattr(theirs, name).mean(0)) < 0.3 * draws.std(0)).all()
    assert np.sqrt(np.nanmean((ours.outlier_probability - theirs.outlier_probability) ** 2)) < 0.03


def test_a_shared_design_keeps_its_coefficients_apart_from_the_intercepts():
    x = np.random.default_rng(2).normal(100, 1, size=(300, 4, 2))
    posterior = fit(dirty(2)[1] + x @ [2, -1] + [0, 10, 20, 30], x, draws=300, burn_in=100)
    np.testing.assert_allclose(posterior.coefficients.mean(0)[4:], [2, -1], atol=0.08)
    np.testing.assert_allclose(np.diff(posterior.coefficients.mean(0)[:4]), 10, atol=0.3)


def test_the_posterior_forgets_an_extreme_cell_and_the_one_sided_variant_does_not(monkeypatch):
    # The cell still counts as one more outlier than a missing one does, so the rate is held at 0.05.
    prior = batch._prior
    monkeypatch.setattr(batch, "_prior", lambda *given: prior(*given)._replace(outliers=5e4, clean=95e4))
    rows = 4 * normal_rows(np.random.default_rng(3), 10, equal(2, 0.8))
    rows[0, 1] = -9

    def draws(value, variant):
        rows[0, 0] = value
        posterior = fit(rows, intercept=False, prior="paper", draws=100_000, burn_in=500, variant=variant)
        return posterior.precision.reshape(-1, 4)

    def gaps(variant, *values):
        missing = draws(np.nan, variant)
        return [(abs(draws(value, variant).mean(0) - missing.mean(0)) / missing.std(0)).max() for value in values]

    near, far, farthest, infinite = gaps("csm", 1e3, 1e30, 1e300, np.inf)
    assert 0.2 > near > 2 * far
    assert max(far, farthest, infinite) < 0.025
    assert gaps("pcs", 1e300)[0] > 0.2


def test_the_gaussian_limit_is_the_conjugate_posterior():
    rows = dirty(4, 60, 3)[1]
    posterior = fit(rows, intercept=False, prior="paper", variant="gaussian", draws=4000, burn_in=0)
    expected = 63 * np.linalg.inv(rows.T @ rows + 7 * np.eye(3))
    np.testing.assert_allclose(posterior.precision.mean(0), expected, atol=0.01 * expected.max())
    assert not posterior.outlier_probability.any()


def test_the_scaled_prior_is_free_of_units_and_the_seed_decides_the_draws():
    rows, scale = dirty(5)[1], np.array([1e-6, 1, 1e9, 3])
    plain, moved = (fit(y, draws=1500, burn_in=100) for y in (rows, rows * scale + [1, -1e6, 0, 0]))
    np.testing.assert_allclose(moved.precision.mean(0) * scale * scale[:, None], plain.precision.mean(0), atol=0.05)
    np.testing.assert_array_equal(fit(rows, draws=1500, burn_in=100).precision, plain.precision)
    assert not np.array_equal(fit(rows, draws=1500, burn_in=100, seed=1).precision, plain.precision)


def test_blame_moves_between_two_cells_that_could_each_be_wrong():
    rows = normal_rows(np.random.default_rng(6), 400, equal(2, 0.98))
    rows[0] = 1.2, -1.2
    np.testing.assert_allclose(fit(rows, draws=1500, burn_in=100).outlier_probability[0], 0.5, atol=0.15)


@pytest.mark.parametrize("sampler", ["collapsed", "paper"])
def test_long_gaps_copies_and_wild_cells_end_in_a_result(sampler):
    rows = dirty(7, 120)[1]
    rows[10:110, 0], rows[:, 3], rows[::9, 1], rows[50] = np.nan, rows[:, 2], -1e308, np.nan
    posterior = fit(rows, sampler=sampler, draws=100, burn_in=100)
    assert np.isfinite(posterior.covariance).all()
    assert (posterior.outlier_probability[::9, 1] == 1).all()


def test_diagnostics_know_a_chains_memory_and_its_drift():
    noise = np.random.default_rng(8).normal(size=(20_000, 3))
    draws = np.column_stack(
        [noise[:, 0], lfilter([1], [1, -0.8], noise[:, 1]), noise[:, 2] + np.linspace(0, 3, 20_000)]
    )
    r_hat, size = convergence(draws)
    np.testing.assert_allclose(size[:2], [20_000, 20_000 * 0.2 / 1.8], rtol=0.2)
    assert r_hat[:2].max() < 1.01
    assert r_hat[2] > 1.2


def test_the_summary_warns_only_of_a_poor_chain():
    rows = dirty(9)[1]
    with pytest.warns(RuntimeWarning, match="effective sample size"):
        fit(rows, draws=20, burn_in=0).summary()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rate = fit(rows).summary()["outlier_rate"]
    assert rate["low"] < rate["mean"] < rate["high"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"y": np.zeros(9)}, r"shape \(n, p\)"),
        ({"y": np.eye(4)}, "too few rows"),
        ({"y": np.column_stack([np.arange(9), np.ones(9)])}, "column 1 of y is constant"),
        ({"x": np.ones((5, 2))}, "x must have shape"),
        ({"x": np.full((300, 1), np.nan)}, "x must be finite"),
        ({"prior": "flat"}, "prior: expected one of scaled, paper"),
        ({"sampler": "nuts"}, "sampler"),
        ({"variant": "t"}, "variant"),
        ({"draws": 0}, "draws"),
        ({"y": np.random.default_rng(0).normal(size=(600, 500))}, "past the limit"),
    ],
)
def test_bad_arguments_name_their_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        fit(**{"y": dirty(0)[1]} | change)
