"""The first fit of channels whose warm-up is over."""

from __future__ import annotations

import numpy as np

from csm_stream.model.compiling import Array, Floats, Record
from csm_stream.monitor import refits
from csm_stream.monitor.covariates import follow_covariates
from csm_stream.monitor.options import Options
from csm_stream.monitor.parameters import Parameters, new_scorer
from csm_stream.monitor.state import CONFIRMED, EVENT, RECENT, SHIFT, SPIKE, Memory, Policy
from csm_stream.monitor.stepping import run_rows
from csm_stream.monitor.window import spread_of

_ROUNDS = 3
_SWEEPS = 6
_FORGOTTEN = (
    "surprise streak away misfits misfit_size age asked answered bridged waiting drift pace persistence displacement"
)


def _set_units(memory: Memory, k: int, slots: Array) -> tuple[float, float]:
    """Fix a channel's centre and unit; return its level at the start and the variance of its steps, in those units."""
    channel, values = memory.channels[k], memory.cells["value"][k, slots]
    values = values[abs(values) < 1e300]
    values = values if len(values) else np.zeros(1)
    centre = float(np.median(values))
    # A constant gives no scale, so any change beyond rounding is news.
    unit = max(spread_of(abs(values - centre)) or 1e-6 * (abs(centre) or 1.0), 1e-13 * abs(centre), 1e-300)
    channel["centre"], channel["unit"], channel["started"] = centre, unit, True
    steps = abs(np.diff(values))
    step = min((spread_of(steps[steps > 0]) or unit) / unit, 1e6)
    return float(np.clip((np.median(values[:9]) - centre) / unit, -1e6, 1e6)), step**2


def _first_slopes(channel: Record, values: Floats, covariate_steps: Floats) -> Floats:
    """A channel's steps against its covariates', by least absolute errors.

    Started from 0, a fit would take the rows where a switch flips for outliers, and these alone show its effect.
    """
    left = np.diff((np.where(abs(values) < 1e100, values, np.nan) - channel["centre"]) / channel["unit"])
    slopes = np.zeros(len(covariate_steps))
    for x, steps in enumerate(covariate_steps):
        moved = (steps != 0) & (abs(left) < 1e12)
        if moved.any():
            ratios, weights = left[moved] / steps[moved], abs(steps[moved])
            slopes[x] = np.quantile(ratios, 0.5, weights=weights, method="inverted_cdf")
            left -= slopes[x] * steps
    return slopes


def _rewind(memory: Memory, members: Array, levels: Floats, variances: Floats, slot: int) -> None:
    channels, seasons = memory.channels, len(memory.seasons)
    memory.filters[members] = 0.0
    memory.filters[members, 0] = levels[:, None]
    memory.filters[members, 1 + seasons :] = memory.cells["target"][channels["covariate"], slot][:, None]
    channels["variances"][members], channels["reading"][members] = variances[:, None], levels
    for name in _FORGOTTEN.split():
        channels[name][members] = 0
    # The profiles' size is kept, so that this round knows how little the first period's rows say without them.
    power = memory.visits["power"][members]
    memory.profiles[members], memory.visits[members] = 0, 0
    memory.visits["power"][members] = power
    memory.peaks[members[:, None] + 1, [SPIKE, SHIFT, CONFIRMED]] = 0


def start(
    memory: Memory, parameters: Parameters, chosen: Array, options: Options, policy: Policy, offset: float
) -> None:
    """Go through the channels' warm-up several times, scoring it and fitting to it in turn.

    The first round takes every channel for a random walk. The last one only fills the running scales and the history
    of peaks, under the model that goes live.
    """
    channels, now = memory.channels, int(memory.stream["index"][0])
    alone = not (channels["started"] & ~channels["covariate"]).any()
    first = max(now - memory.cells.shape[1], int(channels["first"][chosen].min()))
    slots = np.arange(first, now) % memory.cells.shape[1]
    levels, variances = np.array([_set_units(memory, k, slots) for k in chosen]).T
    scored = ~channels["covariate"][chosen]
    channels["reading"][chosen], channels["variances"][chosen] = levels, variances[:, None]
    for slot in slots if not scored.all() else ():
        follow_covariates(memory, chosen[~scored], slot)
    members, levels, variances = chosen[scored], levels[scored], variances[scored]
    if not len(members):
        return
    width, seasons = memory.filters.shape[2], len(memory.seasons)
    if seasons:
        memory.recent[members, width], memory.baseline[members, 1] = 1.0, 1.0
    if width > 1:
        memory.recent[members, 1] = 1.0
        memory.recent[members, width + 1 : width + 1 + min(seasons, 1)] = -1.0
    if channels["covariate"].any():
        steps = np.diff(memory.cells["target"][channels["covariate"]][:, slots].astype(float))
        for k in members:
            slopes = memory.recent[k].reshape(-1, width)[1 + seasons :]
            slopes[:, 0] = _first_slopes(channels[k], memory.cells["value"][k, slots], steps)
            slopes[:, 1:2] = -slopes[:, :1]
    history, rates = memory.peaks[0].copy(), parameters.rate.copy()
    nothing = np.zeros(0, np.int64), np.zeros((0, seasons)), np.zeros((0, 0, 0)), np.zeros(0), np.zeros(0, EVENT)
    for turn in range(_ROUNDS + 1):
        _rewind(memory, members, levels, variances, slots[0])
        memory.peaks[0] = history
        scorer = new_scorer(memory, parameters, members, offset)
        run_rows(memory, scorer, policy, np.full((1, len(channels)), np.nan), *nothing, first, now)
        if turn < _ROUNDS:
            fitted = refits.Job(memory, parameters, members, options, _SWEEPS, turn < 2).run()
            refits.install(memory, parameters, fitted, now)
            variances = channels["variances"][members, 2] * np.diag(fitted.covariance[RECENT]).clip(0.01, 1)
    if not alone:
        memory.peaks[0], parameters.rate[:] = history, rates
