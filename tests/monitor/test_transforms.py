import numpy as np
import pytest

from tests.made_up import replay, sensors

MAKE = {
    "log-return": lambda noise: 80 * np.exp(np.cumsum(noise / 100, axis=0)),
    "log": lambda noise: 80 * np.exp(noise / 100),
    "difference": lambda noise: np.cumsum(noise + 3, axis=0),
    "rate": lambda noise: np.cumsum(noise + 50, axis=0),
}


@pytest.mark.parametrize("transform", MAKE)
def test_a_spike_is_one_cell_and_its_expected_value_is_in_the_inputs_units(transform):
    clean = MAKE[transform](sensors(40))
    rows = clean.copy()
    rows[900, 1] += 12
    rows[1200:1215, 2] = np.nan
    scores = replay(rows, transform=transform)
    assert np.argwhere(scores.probability[850:1300] > 0.9).tolist() == [[50, 1]]
    assert abs(scores.expected[900, 1] - clean[900, 1]) < 3 * scores.spread[900, 1] < 2.5
    assert np.std(((rows - scores.expected) / scores.spread)[1300:]) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("transform", ["log", "log-return"])
def test_a_price_that_is_not_positive_is_a_flagged_cell(transform):
    clean = MAKE[transform](sensors(41))
    rows = clean.copy()
    rows[[100, 900, 950], 3] = 0, 0, -5
    scores = replay(rows, transform=transform)
    assert np.argwhere(scores.probability[850:1000] > 0.9).tolist() == [[50, 3], [100, 3]]
    assert scores.expected[950, 3] == pytest.approx(clean[950, 3], rel=0.03)


def test_a_rate_follows_uneven_times_and_resets():
    steps = np.random.default_rng(0).choice([10, 20, 35], 2500)
    rows = np.cumsum((sensors(42) + 50) * steps[:, None], axis=0)
    rows[900:, 1] -= rows[899, 1] + 100
    rows[1200:, 2] += 9 * steps[1200]
    scores = replay(rows, np.cumsum(steps), transform="rate")
    assert np.argwhere(scores.probability[850:1300] > 0.9).tolist() == [[350, 2]]
    assert scores.probability[900, 1] == 0


def test_transforms_go_by_channel():
    noise = sensors(43)
    rows = np.column_stack([MAKE["log-return"](noise)[:, 0], MAKE["difference"](noise)[:, 1], noise[:, 2:]])
    mixed = replay(rows, transform={"s0": "log-return", "s1": "difference"})
    assert np.nanmean(abs(mixed.deviation - replay(noise).deviation)) < 0.05
