from itertools import pairwise

import numpy as np
import pytest

from csm_stream.samples.faults import KINDS, USUAL, Fault
from csm_stream.samples.plant import FIRST_FAULT, SEASON, Plant


@pytest.mark.parametrize("seed", range(10))
def test_rows_do_not_depend_on_how_many_are_read_at_a_time(seed):
    random = np.random.default_rng(seed)
    overlapping = [
        Fault(str(random.choice(list(KINDS))), "flow", int(random.integers(150, 350)), int(random.integers(1, 90)), 2.0)
        for _ in range(8)
    ]
    whole = Plant(3, seed, 0, 50, overlapping).read(1500)
    plant = Plant(3, seed, 0, 50, overlapping)
    parts = [plant.read(b - a) for a, b in pairwise([0, *sorted(random.integers(1500, size=150)), 1500])]
    np.testing.assert_array_equal(np.vstack([part.values for part in parts]), whole.values)
    np.testing.assert_array_equal(np.vstack([part.faulty for part in parts]), whole.faulty)
    assert [fault for part in parts for fault in part.faults] == whole.faults


@pytest.mark.parametrize("seed", range(3))
def test_channels_are_correlated_autocorrelated_and_seasonal(seed):
    values = Plant(12, seed, fault_every=0).read(40 * SEASON).values
    z = (values - values.mean(0)) / values.std(0)
    assert (abs(np.corrcoef(z.T) - np.eye(12)).max(0) > 0.7).all()
    assert ((z[1:] * z[:-1]).mean(0) > 0.7).all()
    np.testing.assert_allclose(z.reshape(40, SEASON, 12).mean(0).var(0), 0.25, atol=0.12)


@pytest.mark.parametrize("seed", range(3))
def test_the_list_of_faults_is_what_happened(seed):
    plant = Plant(seed=seed)
    values, faulty, faults = plant.read(FIRST_FAULT + 8 * 400)
    healthy = Plant(seed=seed, fault_every=0).read(len(values)).values
    assert sorted(fault.kind for fault in faults) == sorted(2 * list(USUAL))
    assert all(a.end < b.start for a, b in pairwise(faults))
    assert faulty.sum() == sum(fault.length for fault in faults)
    np.testing.assert_array_equal(values[~faulty], healthy[~faulty])
    for fault in faults:
        column = plant.channels.index(fault.channel)
        cells, usual = values[fault.start : fault.end, column], healthy[:, column]
        if fault.kind == "missing":
            assert np.isnan(cells).all()
        elif fault.kind == "stuck":
            assert (cells == usual[fault.start - 1]).all()
        else:
            np.testing.assert_allclose(cells - usual[fault.start : fault.end], fault.size * usual.std(), rtol=0.15)


def test_noise_scatters_one_channel_and_leaves_its_level():
    healthy = Plant(fault_every=0).read(6000).values
    values, faulty, _ = Plant(fault_every=0, faults=[Fault.parse("noise:flow:1000:4000")]).read(6000)
    np.testing.assert_array_equal(values[~faulty], healthy[~faulty])
    added = (values - healthy)[faulty] / healthy[:, 0].std()
    assert len(added) == 4000
    np.testing.assert_allclose([added.mean(), added.std(), (added[1:] * added[:-1]).mean() / 4], [0, 2, 0], atol=0.15)


def test_seeds_and_streams_differ():
    first = [Plant(seed=seed, stream=stream).read(1).values[0, 0] for seed in (0, 1) for stream in (0, 1)]
    assert len(set(first)) == 4


def test_a_fault_is_read_from_text():
    assert Fault.parse("spike:flow:700") == Fault("spike", "flow", 700, 1, 4.0)
    assert Fault.parse("shift:flow:700:20") == Fault("shift", "flow", 700, 20, 3.0)
    assert Fault.parse("shift:flow:700:20:-2.5") == Fault("shift", "flow", 700, 20, -2.5)


@pytest.mark.parametrize(
    "text",
    ["", "leak:flow:1", "spike", "spike:1", "spike:flow:-1", "spike:a:1:0", "spike:a:1:1:inf", "spike:a:1:1:1:1"],
)
def test_a_malformed_fault_is_refused(text):
    with pytest.raises(ValueError, match="expected"):
        Fault.parse(text)
