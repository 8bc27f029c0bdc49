"""Stage 1 alone: what a reading is."""

import numpy as np
import pytest

from csm_stream.monitor.options import TRANSFORMS
from csm_stream.monitor.readings import stage
from csm_stream.monitor.readings.natures import find_natures
from csm_stream.monitor.readings.state import Habit, Reading, new_readings
from csm_stream.monitor.readings.transforms import backward
from csm_stream.monitor.review import modelled
from tests.monitor.stages.driving import stamps


def state_for(transform):
    state = new_readings(1)
    state.habits[Habit.TRANSFORM] = TRANSFORMS.index(transform)
    return state


def handed_on(readings, transform="none"):
    """(rows, Reading) for one channel."""
    state, unknown, rows = state_for(transform), np.full(1, np.nan), []
    for tick, (reading, when) in enumerate(zip(np.reshape(readings, (-1, 1)), stamps(len(readings)), strict=True)):
        stage.read(state, reading, when)
        rows.append(state.row[:, 0].copy())
        stage.learn(state, reading, when, tick, unknown, unknown)
    return np.array(rows)


def twin(readings, transform):
    """Each reading's modelled value, from all the readings before it."""
    values = []
    for i, reading in enumerate(readings):
        earlier = [j for j in range(i) if not np.isnan(readings[j])]
        last, rows = (readings[earlier[-1]], i - earlier[-1]) if earlier else (np.nan, 1)
        turns = round((values[earlier[-1]] - reading) / 360) if transform == "angle" and earlier and reading >= 0 else 0
        forms = {
            "none": reading,
            "log": np.log(reading),
            "count": 2 * np.sqrt(reading + 3 / 8),
            "angle": reading + 360 * turns,
            "difference": (reading - last) / rows,
            "log-return": np.log(reading / last) / np.sqrt(rows),
            "rate": np.nan if reading < last / 2 else (reading - last) / rows,
        }
        values.append(forms[transform])
    return values


def with_holes(seed, transform):
    rng = np.random.default_rng(seed)
    steps = rng.uniform(1, 30, 200) if transform == "rate" else rng.normal(0, 20, 200)
    readings = np.cumsum(steps) % 360 if transform in ("angle", "rate") else 3000 + np.cumsum(steps)
    return np.where(rng.random(200) < 0.1, np.nan, readings)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("transform", TRANSFORMS)
def test_the_kernel_agrees_with_its_twin(transform, seed):
    readings = with_holes(seed, transform)
    if transform == "rate":  # A counter that is back at once has blinked, which the twin knows nothing of.
        readings = np.where(np.isnan(readings), np.nan, np.arange(200) % 50 * 7.0 + readings / 360 + 1)
    compiled = modelled(state_for(transform), readings[:, None].copy(), stamps(200))[:, 0]
    np.testing.assert_allclose(compiled, twin(readings, transform), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("transform", TRANSFORMS)
def test_a_value_goes_back_to_its_reading(transform):
    state, unknown, (first, second) = state_for(transform), np.full(1, np.nan), stamps(2)
    stage.read(state, np.array([340.0]), first)
    stage.learn(state, np.array([340.0]), first, 0, unknown, unknown)
    stage.read(state, np.array([355.0]), second)
    assert backward(state.habits, state.row, 0, state.row[Reading.VALUE, 0])[0] == pytest.approx(355)


@pytest.mark.parametrize(("filler", "field"), [(0.5, Reading.STUCK), (np.nan, Reading.ABSENT)])
def test_a_run_is_a_fault_from_its_twentieth_row_and_until_it_ends(filler, field):
    readings = np.random.default_rng(0).normal(size=200)
    readings[100:150] = filler
    first = 120 if field == Reading.STUCK else 119  # The first of equal readings is no repeat.
    assert np.flatnonzero(handed_on(readings)[:, field]).tolist() == list(range(first, 150))


def test_a_value_at_which_a_channel_rests_is_held_and_any_other_is_stuck():
    readings = np.random.default_rng(1).normal(5, 1, 600)
    readings[np.arange(600) % 100 < 40], readings[550:590] = 0, 5
    rows = handed_on(readings)
    assert rows[301:340, Reading.HELD].all()
    assert np.flatnonzero(rows[200:, Reading.STUCK]).tolist() == list(range(370, 390))


def test_a_loggers_code_is_known_from_its_second_sighting():
    readings = np.random.default_rng(2).normal(20, 1, 100)
    readings[[30, 50, 70]] = -9999
    rows = handed_on(readings)
    assert np.flatnonzero(rows[:, Reading.CODE]).tolist() == np.flatnonzero(np.isnan(rows[:, 0])).tolist() == [50, 70]


def natures(rng):
    columns = {
        "none": rng.normal(50, 2, 1500),
        "rate": np.cumsum(rng.uniform(1, 2, 1500)),
        "count": rng.poisson(3, 1500),
        "angle": rng.normal(0, 15, 1500) % 360,
        "log-return": 80 * np.exp(np.cumsum(rng.normal(0, 0.01, 1500))),
        "difference": np.cumsum(rng.normal(size=1500)) - 500,
    }
    found = find_natures(np.column_stack(list(columns.values())), np.zeros(6), np.ones(6, bool), np.zeros(6, bool))
    return [(name, TRANSFORMS[int(number)]) for name, number in zip(columns, found, strict=True)]


def test_no_nature_is_taken_for_another_and_one_look_seldom_misses_a_walk():
    wrong = [pair for seed in range(40) for pair in natures(np.random.default_rng(seed)) if pair[0] != pair[1]]
    assert set(wrong) <= {("log-return", "none"), ("log-return", "difference"), ("difference", "none")}
    assert len(wrong) <= 12
