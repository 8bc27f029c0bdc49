"""What explains a channel from outside: its seasons' profiles and the covariates."""

from __future__ import annotations

from csm_stream.model.compiling import Array, Record, kernel
from csm_stream.monitor import seasons
from csm_stream.monitor.habits import holds
from csm_stream.monitor.state import BASELINE, RECENT, SHIFT, Memory, Scorer
from csm_stream.monitor.transforms import in_units

_LARGEST = 1e12
_WILD = 30.0
"""In standard deviations: a covariate's step beyond this is believed only when the next reading bears it out."""


@kernel
def _follow(channel: Record, cell: Record) -> None:
    """Keep a value for the covariate. The last one stands in for a gap, a wild reading or a run of it, with doubt."""
    value = in_units(channel, cell)
    step, usual = value - channel["reading"], channel["variances"][0]
    code = channel["streak"] and cell["repeat"] and not holds(channel)
    if not abs(value) < _LARGEST or code:
        channel["doubt"] = min(channel["doubt"] + usual, 2 * max(usual, 1.0))
    elif step**2 > _WILD**2 * max(usual, 1.0) and not channel["streak"]:
        channel["doubt"], channel["streak"] = step**2, 1
    else:
        channel["variances"][0] += (step**2 - usual) / 100
        channel["reading"], channel["doubt"], channel["streak"] = value, 0.0, 0
    cell["target"] = channel["reading"]


@kernel
def follow_covariates(memory: Memory, chosen: Array, slot: int) -> None:
    for k in chosen:
        if memory.channels[k]["started"]:
            _follow(memory.channels[k], memory.cells[k, slot])


@kernel
def gather(memory: Memory, scorer: Scorer, slot: int) -> None:
    """Fill in each member's outside values, their part in its baseline, and the variance that doubt about them adds."""
    count, width = len(memory.seasons), memory.filters.shape[2]
    for j in range(len(scorer.members)):
        k = scorer.members[j]
        channel, outside = memory.channels[k], scorer.outside[j]
        shifted, phases = channel["incident"][SHIFT] >= 0, memory.phases[slot]
        known = seasons.look_up(outside, memory.visits[k], memory.profiles[k], memory.seasons, phases, shifted)
        for x in range(len(outside)):
            if x < count:
                memory.seasonal[k, slot, x] = outside[x]
                doubt = 0.0 if known else memory.visits[k, x]["power"]
            else:
                covariate = scorer.covariates[x - count]
                outside[x], doubt = memory.cells[covariate, slot]["target"], memory.channels[covariate]["doubt"]
            channel["mean"][BASELINE] += memory.baseline[k, x + 1] * outside[x]
            channel["extra"][RECENT] += memory.recent[k, (x + 1) * width] ** 2 * doubt
            channel["extra"][BASELINE] += memory.baseline[k, x + 1] ** 2 * doubt
