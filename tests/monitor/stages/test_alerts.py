"""Stage 4 alone: faults, the budget and incidents."""

import numpy as np
import pytest

from csm_stream.monitor.alerts import budget, faults, spikes, stage
from csm_stream.monitor.alerts.budget import SPIKE, STUCK, Policy
from csm_stream.monitor.alerts.faults import Fault
from csm_stream.monitor.alerts.incidents import Event, Incidents
from csm_stream.monitor.alerts.stage import Place
from csm_stream.monitor.tables import new_table
from csm_stream.monitor.views.catalogue import LEVELS, VIEWS
from csm_stream.monitor.views.models import Verdict
from csm_stream.monitor.views.stage import Mean

POLICY, NAMES = Policy(warmup=300, budget=2.5, accept_after=60), "abcd"


def alerts_for(causes):
    """From the kernel, where `causes` says which cells are stuck."""
    evidence, ledger, incidents, alerts = stage.new_evidence(4), stage.new_ledger(4), Incidents(), []
    for tick, ledger.places[Place.BLAME, STUCK] in enumerate(causes):
        events = np.empty((40, len(Event)))
        count = stage.move(evidence, ledger, POLICY, np.zeros(4), np.zeros((5, 4)), False, tick, tick, events)
        alerts += incidents.apply(events[:count], NAMES)
    return [(alert.opened_at, alert.index, set(alert.channels), alert.reason) for alert in alerts if alert.reason]


def twin(causes):
    """Each run of causes is a stay. One joins the newest incident if that is open and last grew within five rows."""
    stays, incidents = [], []
    for name, column in zip(NAMES, causes.T, strict=True):
        edges = np.flatnonzero(np.diff(column, prepend=False, append=False)).reshape(-1, 2)
        stays += [(a, min(b, a + POLICY.accept_after), name, b > a + POLICY.accept_after) for a, b in edges]
    for stay in sorted(stays):
        newest = incidents[-1] if incidents else []
        if newest and stay[0] - newest[-1][0] <= 5 and any(stay[0] < end for _, end, _, _ in newest):
            newest.append(stay)
        else:
            incidents.append([stay])
    ends = []
    for members in incidents:
        accepted = {name: accepted for _, _, name, accepted in members}
        reason = "new_normal" if any(accepted.values()) else "recovered"
        ends.append((members[0][0], max(end for _, end, _, _ in members), set(accepted), reason))
    return ends


@pytest.mark.parametrize("seed", range(5))
def test_the_kernel_agrees_with_its_twin(seed):
    causes = np.cumsum(np.random.default_rng(seed).random((600, 4)) < 0.03, axis=0) % 2 == 1
    causes[-1] = False
    assert sorted(alerts_for(causes)) == twin(causes)


def test_alerts_raise_the_bar_and_rows_bring_it_back():
    account = stage.new_ledger(1).account
    usual = budget.spike_bar(account, POLICY)
    for _ in range(3):
        budget.charge(account, SPIKE)
    for _ in range(1000):
        budget.pay(account, POLICY)
    assert budget.spike_bar(account, POLICY) > usual
    for _ in range(2000):
        budget.pay(account, POLICY)
    assert budget.spike_bar(account, POLICY) == usual
    assert budget.spike_bar(account, POLICY._replace(budget=0.5)) > usual


def test_spikes_become_a_habit_that_fades():
    state = spikes.new_spikes(1)
    sizes = [spikes.against_habit(state, 0, 20.0, tick) for tick in (0, 50, 100, 150, 10_000)]
    assert sizes[:4] == sorted(sizes[:4], reverse=True)
    assert (sizes[0], sizes[3] < 10, sizes[4]) == (20, True, pytest.approx(20, rel=0.01))


def confirmed_rows(displaced, evidence):
    """A channel that is 3 off in the rows `displaced`, with 10 standard deviations of evidence in a level view."""
    state, confirmed = faults.new_faults(1), []
    verdicts, means = new_table(Verdict, VIEWS, 1), new_table(Mean, VIEWS, 1, OFFSET=3)
    for tick in range(200):
        verdicts[Verdict.DEVIATION, LEVELS[1]] = 10.0 * (tick in evidence)
        faults.follow_shift(state, verdicts, means, 0, 3.0 * (tick in displaced), 0.0, 0.0, tick, 5.0)
        confirmed += [tick] * bool(state[Fault.CONFIRMED, 0] >= 0)
    return confirmed


def test_a_shift_needs_rows_that_bear_it_out_and_ends_when_they_are_back():
    assert confirmed_rows(range(20, 23), range(20, 26)) == []
    rows = confirmed_rows(range(20, 100), range(20, 130))
    assert 22 < rows[0] < 30
    assert set(range(rows[0], 100)) < set(rows) < set(range(130))
