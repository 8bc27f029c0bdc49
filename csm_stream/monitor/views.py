"""Score one row of the window under both views, and then learn it."""

from __future__ import annotations

import math

from csm_stream.model.cell import HUGE, log_clean_density
from csm_stream.model.compiling import Record, inlined_kernel, kernel
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER
from csm_stream.model.normal import logistic
from csm_stream.model.scoring.block import Rules, log_not_clean
from csm_stream.model.scoring.summed import score_row
from csm_stream.monitor import covariates, recent, seasons
from csm_stream.monitor.habits import chance_of_news, learn_beat
from csm_stream.monitor.state import BASELINE, RECENT, SHIFT, Memory, Scorer, View
from csm_stream.monitor.transforms import in_units

_LARGEST = 1e100
"""A value further out than this, in its channel's units, is never learned."""
_LEAST_EXTRA = 0.02
"""Less extra variance than this share is not worth the slower path through the scoring."""


@inlined_kernel
def _predict(memory: Memory, scorer: Scorer, slot: int) -> None:
    for k in scorer.members:
        channel = memory.channels[k]
        channel["value"] = in_units(channel, memory.cells[k, slot])
        channel["mean"][BASELINE], channel["scale"][BASELINE] = memory.baseline[k, 0], 1.0
        channel["extra"][RECENT] = channel["extra"][BASELINE] = 0.0
    if scorer.outside.shape[1]:
        covariates.gather(memory, scorer, slot)
    for j in range(len(scorer.members)):
        k = scorer.members[j]
        channel, cell, features = memory.channels[k], memory.cells[k, slot], memory.features[k, slot]
        recent.predict(channel, cell, memory.filters[k], memory.recent[k], scorer.outside[j], features)


@kernel
def _stuck_probability(rules: Rules, found: Record, e: float, deviation: float) -> float:
    """A stuck reading is judged by the others, and has no say about them."""
    decoupled = rules.decoupled + log_clean_density(e)
    return logistic(log_not_clean(rules, e, found["mean"], found["sd"], decoupled) - log_clean_density(deviation))


@inlined_kernel
def _score_view(memory: Memory, scorer: Scorer, view: View, which: int, slot: int) -> None:
    """Score the row; leave each member's probability, deviation and expected value, and its cell's latent state."""
    members, row = scorer.members, scorer.row
    for j in range(len(members)):
        channel, cell = memory.channels[members[j]], memory.cells[members[j], slot]
        inverse = 1 / (channel["scale"][which] * view.sd[j])
        extra, skipped = channel["extra"][which] * inverse**2, cell["frozen"] or (which == RECENT and channel["held"])
        row.cells[j]["residual"] = math.nan if skipped else (channel["value"] - channel["mean"][which]) * inverse
        row.cells[j]["extra"] = min(extra, 1e12) if extra > _LEAST_EXTRA else 0.0
    score_row(row, view.gaussian, view.rules)
    for j in range(len(members)):
        channel, cell, found = memory.channels[members[j]], memory.cells[members[j], slot], row.cells[j]
        scale, value, probability = channel["scale"][which] * view.sd[j], channel["value"], found["probability"]
        expected, spread = channel["mean"][which] + scale * found["mean"], scale * found["sd"]
        if which == RECENT:
            channel["spread"], chance = spread, chance_of_news(channel)
            if channel["held"]:
                probability, expected = 0.0, value
            elif chance < 1:
                probability /= probability + chance * (1 - probability)
                expected = channel["reading"] if probability > 0.5 and not channel["streak"] else expected
        deviation = (value - expected) / spread
        if abs(deviation) > HUGE:
            deviation = math.copysign(HUGE, deviation)
        if cell["frozen"] and math.isnan(value):
            probability = deviation = 0.0
        elif cell["frozen"]:
            probability = _stuck_probability(view.rules, found, (value - channel["mean"][which]) / scale, deviation)
        channel["probability"][which], channel["deviation"][which] = probability, deviation
        channel["expected"][which] = expected
        unused = math.isnan(found["residual"]) or found["extra"] > 1
        cell["state"][which] = MISSING if unused else OUTLIER if found["out"] else CLEAN
        cell["core"][which] = found["mean"] * view.sd[j] if unused or found["out"] else 0.0


@inlined_kernel
def _learn(memory: Memory, scorer: Scorer, slot: int) -> None:
    for j in range(len(scorer.members)):
        k = scorer.members[j]
        channel, cell, filters, outside = (
            memory.channels[k],
            memory.cells[k, slot],
            memory.filters[k],
            scorer.outside[j],
        )
        value, outlier = channel["value"], channel["probability"][RECENT] > 0.5
        target = (value - filters[0, 0]) / channel["scale"][RECENT]
        cell["target"] = 0.0 if math.isnan(target) else min(max(target, -1e30), 1e30)
        cell["withheld"] = channel["incident"][SHIFT] >= 0
        if cell["frozen"] or not abs(value) < _LARGEST:
            recent.bridge(channel, filters, outside)
            continue
        if len(memory.seasons):
            seasons.learn(memory.visits[k], memory.seasons, outside, value)
        learn_beat(channel, not (channel["held"] or cell["repeat"]), outlier)
        if channel["held"]:
            channel["surprise"], channel["streak"] = 0.0, 0
        elif not recent.learn(channel, memory.cells[k], slot, filters, outside, outlier):
            cell["state"][RECENT] = MISSING


@kernel
def judge(memory: Memory, scorer: Scorer, slot: int) -> None:
    """Leave the row's results in the members' records, in the channels' own units."""
    _predict(memory, scorer, slot)
    for which in range(2):
        _score_view(memory, scorer, scorer.baseline if which else scorer.recent, which, slot)
    _learn(memory, scorer, slot)
