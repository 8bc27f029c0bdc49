"""Score one row of the window under both views, and then learn it."""

from __future__ import annotations

import math

from csm_stream.model.block import log_not_clean
from csm_stream.model.cell import HUGE, log_clean_density
from csm_stream.model.compiling import Array, Floats, kernel
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER
from csm_stream.model.normal import logistic
from csm_stream.model.scoring import score_row
from csm_stream.monitor import recent, seasons
from csm_stream.monitor.state import BASELINE, RECENT, SHIFT, Memory, Policy, Scorer, View
from csm_stream.monitor.transforms import backward, note_expected, slope

_LARGEST = 1e100
"""A value further out than this, in its channel's units, is treated as infinite."""
_LARGEST_COVARIATE = 1e12


@kernel
def in_units(channel: Array, cell: Array) -> float:
    return float((cell["value"] - channel["centre"]) / channel["unit"])


@kernel
def _follow_covariate(channel: Array, cell: Array) -> None:
    """Keep a value for the covariate. The last one stands in for a gap, or for one wild reading, with due doubt."""
    value = in_units(channel, cell)
    step = value - channel["reading"]
    if not abs(value) < _LARGEST_COVARIATE:
        channel["doubt"] = min(channel["doubt"] + channel["variances"][0], 2 * max(channel["variances"][0], 1.0))
    elif step**2 > 900 * max(channel["variances"][0], 1.0) and not channel["streak"]:
        channel["doubt"], channel["streak"] = step**2, 1
    else:
        channel["variances"][0] += (step**2 - channel["variances"][0]) / 100
        channel["reading"], channel["doubt"], channel["streak"] = value, 0.0, 0
    cell["target"] = channel["reading"]


@kernel
def _gather_outside(memory: Memory, scorer: Scorer, slot: int) -> None:
    """Fill in each member's seasons and covariates, and the variance that doubt about them adds in each view."""
    count, width = len(memory.seasons), memory.filters.shape[2]
    for j in range(len(scorer.members)):
        k = scorer.members[j]
        outside, cell, doubts = scorer.outside[j], memory.cells[k, slot], memory.channels[k]["deviation"]
        cell["unseasoned"] = not seasons.look_up(
            outside, memory.visits[k], memory.profiles[k], memory.seasons, memory.phases[slot]
        )
        doubts[RECENT] = doubts[BASELINE] = 0.0
        for x in range(len(outside)):
            if x < count:
                memory.seasonal[k, slot, x] = outside[x]
                doubt = memory.visits[k, x]["power"] if cell["unseasoned"] else 0.0
            else:
                covariate = scorer.covariates[x - count]
                outside[x], doubt = memory.cells[covariate, slot]["target"], memory.channels[covariate]["doubt"]
            doubts[RECENT] += memory.recent[k, (x + 1) * width] ** 2 * doubt
            doubts[BASELINE] += memory.baseline[k, x + 1] ** 2 * doubt


@kernel
def _predict(memory: Memory, scorer: Scorer, slot: int) -> None:
    explained = scorer.outside.shape[1] > 0
    if explained:
        _gather_outside(memory, scorer, slot)
    for j in range(len(scorer.members)):
        k = scorer.members[j]
        channel, cell, outside = memory.channels[k], memory.cells[k, slot], scorer.outside[j]
        value = in_units(channel, cell)
        recent.predict(channel, cell, memory.filters[k], memory.recent[k], outside, memory.features[k, slot], value)
        channel["mean"][BASELINE], channel["scale"][BASELINE] = memory.baseline[k, 0], 1.0
        for x in range(len(outside)):
            channel["mean"][BASELINE] += memory.baseline[k, x + 1] * outside[x]
        if explained:
            channel["extra"] += channel["deviation"][RECENT] / channel["scale"][RECENT] ** 2
        else:
            channel["deviation"][BASELINE] = 0.0


@kernel
def _score_view(memory: Memory, scorer: Scorer, view: View, which: int, slot: int) -> None:
    """Score the row; leave each member's probability, deviation and expected value, and its cell's latent state."""
    members, row = scorer.members, scorer.row
    for j in range(len(members)):
        channel, cell = memory.channels[members[j]], memory.cells[members[j], slot]
        skipped = cell["frozen"] or (which == RECENT and channel["held"])
        sd = view.sd[j]
        residual = (in_units(channel, cell) - channel["mean"][which]) / (channel["scale"][which] * sd)
        extra = (channel["extra"] if which == RECENT else channel["deviation"][BASELINE]) / (sd * sd)
        row.cells[j]["residual"] = math.nan if skipped else residual
        row.cells[j]["extra"] = min(extra, 1e12) if extra > 0.02 else 0.0
    score_row(row, view.gaussian, view.rules)
    for j in range(len(members)):
        channel, cell, found = memory.channels[members[j]], memory.cells[members[j], slot], row.cells[j]
        scale, value = channel["scale"][which] * view.sd[j], in_units(channel, cell)
        expected, probability = channel["mean"][which] + scale * found["mean"], found["probability"]
        deviation = (value - expected) / (scale * found["sd"])
        if abs(deviation) > HUGE:
            deviation = math.copysign(HUGE, deviation)
        if (which == RECENT and channel["held"]) or (cell["frozen"] and math.isnan(value)):
            probability = deviation = 0.0
            expected = value if channel["held"] else expected
        elif cell["frozen"]:
            # A stuck reading is judged by the others, and has no say about them.
            e = (value - channel["mean"][which]) / scale
            decoupled = view.rules.decoupled + log_clean_density(e)
            odds = log_not_clean(view.rules, e, found["mean"], found["sd"], decoupled) - log_clean_density(deviation)
            probability = logistic(odds)
        channel["probability"][which], channel["deviation"][which] = probability, deviation
        channel["expected"][which] = expected
        if which == RECENT:
            channel["spread"] = scale * found["sd"]
        unused = math.isnan(found["residual"]) or found["extra"] > 1
        cell["state"][which] = MISSING if unused else OUTLIER if found["out"] else CLEAN
        cell["core"][which] = found["mean"] * view.sd[j] if unused or found["out"] else 0.0


@kernel
def _learn(memory: Memory, scorer: Scorer, slot: int, tune: Floats) -> None:
    for j in range(len(scorer.members)):
        k = scorer.members[j]
        channel, cell = memory.channels[k], memory.cells[k, slot]
        value, level = in_units(channel, cell), memory.filters[k, 0, 0]
        target = (value - level) / channel["scale"][RECENT]
        cell["target"] = 0.0 if math.isnan(target) else min(max(target, -1e30), 1e30)
        cell["withheld"] = channel["incident"][SHIFT] >= 0
        outlier = channel["probability"][RECENT] > 0.5
        if abs(value) < _LARGEST and not cell["frozen"]:
            if len(memory.seasons):
                seasons.learn(memory.visits[k], memory.seasons, scorer.outside[j], value)
            if channel["held"]:
                channel["surprise"], channel["streak"] = 0.0, 0
            else:
                replacement = channel["expected"][RECENT] if outlier else value
                if not recent.learn(channel, cell, memory.filters[k], scorer.outside[j], value, replacement, tune):
                    cell["state"][RECENT] = MISSING


@kernel
def judge(memory: Memory, scorer: Scorer, policy: Policy, slot: int) -> None:
    """Leave the row's results in the members' records, in the channels' own units."""
    _predict(memory, scorer, slot)
    for which in range(2):
        _score_view(memory, scorer, scorer.baseline if which else scorer.recent, which, slot)
    _learn(memory, scorer, slot, policy.tune)


@kernel
def follow_covariates(memory: Memory, chosen: Array, slot: int) -> None:
    for k in chosen:
        if memory.channels[k]["started"]:
            _follow_covariate(memory.channels[k], memory.cells[k, slot])


@kernel
def to_input_units(channel: Array) -> None:
    """Turn a judged row's expected values and spread into the input's units."""
    value = channel["centre"] + channel["unit"] * channel["expected"][RECENT]
    note_expected(channel, value, channel["probability"][RECENT] > 0.5)
    channel["expected"][RECENT] = backward(channel, value)
    channel["spread"] *= channel["unit"] * slope(channel, channel["expected"][RECENT])
    value = channel["centre"] + channel["unit"] * channel["expected"][BASELINE]
    channel["expected"][BASELINE] = backward(channel, value)
