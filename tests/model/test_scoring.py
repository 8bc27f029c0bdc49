import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from csm_stream import Model
from tests.made_up import chain, equal, log_pareto, normal_rows
from tests.model import enumeration


def score(rows, covariance, rate=0.01, **options):
    return Model(np.zeros(len(covariance)), covariance, rate, **options).score(rows)


HARD = [
    ([6, 6], equal(2, 0.99)),
    ([1.6, -1.5], equal(2, 0.95)),
    ([5.6, 5.9, 6.2], equal(3, 0.97)),
    ([-0.74, 1.89, 2.11], equal(3, 0.9)),  # blaming the first cell alone is truncated, and two others compete
    ([3.2, -1.25, 3.18], equal(3, 0.9)),
    ([1e25, 2.4, -1.0], chain(3, 0.8)),
    ([3.0, np.nan, -1.2], chain(3, 0.9)),
]


@pytest.mark.parametrize(("row", "covariance"), HARD)
def test_rows_with_rival_explanations_agree_with_enumeration(row, covariance):
    expected = enumeration.probabilities(row, covariance, 0.01, points=64)
    np.testing.assert_allclose(score(row, covariance).probability[0], expected, atol=0.02)


@pytest.mark.parametrize("options", [{}, {"gamma": 0.4}, {"one_sided": True}])
def test_random_small_rows_agree_with_enumeration(options):
    rng = np.random.default_rng(3)
    for _ in range(25):
        p, rate = rng.integers(1, 4), rng.choice([0.002, 0.02, 0.1])
        scale = 10 ** rng.uniform(-1.5, 1.5, p)
        covariance = chain(p, rng.uniform(-0.93, 0.93)) * scale * scale[:, None]
        row = normal_rows(rng, 1, covariance)[0] * rng.uniform(1, 2.5) + scale * rng.normal(0, 3, p) * (
            rng.random(p) < 0.4
        )
        expected = enumeration.probabilities(row, covariance, rate, points=32, **options)
        np.testing.assert_allclose(score(row, covariance, rate, **options).probability[0], expected, atol=0.025)


def test_independent_groups_keep_their_own_probabilities_in_a_wide_row():
    rows, covariances = zip(*HARD * 2, strict=True)
    alone = np.concatenate([score(row, covariance).probability[0] for row, covariance in HARD * 2])
    order = np.random.default_rng(0).permutation(len(alone))
    together = score(np.concatenate(rows)[order], block_diag(*covariances)[np.ix_(order, order)])
    np.testing.assert_allclose(together.probability[0], alone[order], atol=0.04)


@pytest.mark.parametrize(("p", "level", "outliers"), [(6, 5, False), (6, 14, True), (30, 12, False), (30, 60, True)])
def test_a_group_that_moves_together_is_blamed_only_when_that_is_cheaper(p, level, outliers):
    assert abs(score(np.full(p, level), equal(p, 0.95)).probability - outliers).max() < 0.05


@pytest.mark.parametrize("covariance", [equal(5, 0.9), chain(25, 0.85), equal(25, 0.6)])
def test_probabilities_are_calibrated_on_rows_from_the_model(covariance):
    rng = np.random.default_rng(4)
    rows = normal_rows(rng, 300_000 // len(covariance), covariance)
    outlying = rng.random(rows.shape) < 0.03
    found = score(rows * np.where(outlying, log_pareto(rng, rows.shape), 1), covariance, 0.03).probability
    groups = np.digitize(found, [0.01, 0.05, 0.2, 0.5, 0.8, 0.99])
    for group in range(7):
        chances, truth = found[groups == group], outlying[groups == group]
        assert abs(truth.sum() - chances.sum()) < 4 * np.sqrt((chances * (1 - chances)).sum()) + 0.02 * chances.sum()


def test_the_expected_value_comes_from_the_clean_cells():
    covariance = chain(4, 0.8) * 4
    scores = Model([10, 20, 30, 40], covariance).score([[11, 1e9, np.nan, 39], [11, np.inf, np.nan, 39]])
    weights = np.linalg.solve(covariance[np.ix_([0, 3], [0, 3])], covariance[[0, 3], 1:3])
    np.testing.assert_allclose(scores.expected[:, 1:3], [np.array([20, 30]) + np.array([1, -1]) @ weights] * 2)
    np.testing.assert_allclose(scores.spread[0, 1] ** 2, covariance[1, 1] - covariance[1, [0, 3]] @ weights[:, 0])
    np.testing.assert_allclose(scores.deviation[0, 1], (1e9 - scores.expected[0, 1]) / scores.spread[0, 1])
    np.testing.assert_array_equal(scores.probability[:, 1:3], [[1, np.nan]] * 2)


def test_any_row_gets_probabilities_and_its_place_in_a_batch_does_not_matter():
    rng = np.random.default_rng(5)
    for covariance in (equal(3, 1 - 1e-9), equal(40, 0.999), chain(14, -0.9)):
        awkward = [0, 1e-300, 5, -30, 1e4, 1e308, np.inf, -np.inf, np.nan]
        rows = normal_rows(rng, 200, covariance) * 10 ** rng.uniform(0, 2, (200, 1))
        rows = np.where(rng.random(rows.shape) < rng.random((200, 1)), rng.choice(awkward, rows.shape), rows)
        scores = score(rows, covariance, 0.2)
        assert ((scores.probability >= 0) & (scores.probability <= 1) == ~np.isnan(rows)).all()
        assert np.isfinite(scores.expected).all()
        np.testing.assert_array_equal(score(rows[::-1], covariance, 0.2).probability[::-1], scores.probability)


def test_gibbs_sweeps_come_close_to_the_sum_and_closer_with_more_of_them():
    rng = np.random.default_rng(6)
    rows = normal_rows(rng, 400, chain(8, 0.7)) + rng.normal(0, 4, (400, 8)) * (rng.random((400, 8)) < 0.05)
    rows[rng.random(rows.shape) < 0.03] = np.nan
    model = Model(np.zeros(8), chain(8, 0.7), 0.02)
    summed = model.score(rows).probability
    few, many = (model.score(rows, scoring="gibbs", sweeps=sweeps).probability for sweeps in (20, 2000))
    np.testing.assert_array_equal(np.isnan(many), np.isnan(rows))
    assert np.nanquantile(abs(many - summed), 0.99) < 0.02
    assert np.nanmean(abs(many - summed)) < np.nanmean(abs(few - summed)) / 2


def test_gibbs_sweeps_are_keyed_by_the_seed_and_the_row():
    rows = normal_rows(np.random.default_rng(7), 50, chain(4, 0.7)) * 2
    model = Model(np.zeros(4), chain(4, 0.7), 0.05)
    found = model.score(rows, scoring="gibbs").probability
    np.testing.assert_array_equal(model.score(rows[::-1], scoring="gibbs").probability[::-1], found)
    assert (model.score(rows, 1, scoring="gibbs").probability != found).any()


def test_lists_and_frames_are_accepted():
    frame = pd.DataFrame({"a": pd.array([1, None], "Int64"), "b": [9.0, 0.5]})
    expected = score(np.array([[1, 9], [np.nan, 0.5]]), equal(2, 0.5)).probability
    for rows in (frame, [[1, 9], [None, 0.5]]):
        np.testing.assert_array_equal(score(rows, equal(2, 0.5)).probability, expected)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Model([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: Model([0, 0], [[1, 0], [0, 0]]), "variance 1 is not positive"),
        (lambda: Model([0, 0], [[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: Model([0, 0], np.eye(3)), r"shape \(2, 2\)"),
        (lambda: Model([0, np.nan], np.eye(2)), "mean must be a finite vector"),
        (lambda: Model([0], [[1]], 1.0), "outlier_rate"),
        (lambda: Model([0], [[1]], gamma=0), "gamma"),
        (lambda: Model([0, 0], np.eye(2)).score([1, 2, 3]), r"shape \(2,\) or \(n, 2\)"),
        (lambda: Model([0, 0], np.eye(2)).score([["a", "b"]]), "real numbers"),
        (lambda: Model([0, 0], np.eye(2)).score([1, 2], seed=-1), "seed"),
    ],
)
def test_bad_arguments_name_their_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
