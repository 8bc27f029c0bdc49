"""Between the ring of rows and the sampler's chains."""

from __future__ import annotations

import numpy as np

from csm_stream.model.compiling import Array, Floats, entry, kernel
from csm_stream.model.fitting.refit import FEWEST, Chain
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER, Cells
from csm_stream.model.linear import add_scaled
from csm_stream.monitor.habits import activity, noise_floor
from csm_stream.monitor.seasons import trusted_profiles
from csm_stream.monitor.state import BASELINE, RECENT, SHIFT, Memory

_HELD = 1e6
_LOST = 0.3
"""A chain that holds more than this share of a channel's cells to be outliers has lost track of the channel."""


@kernel
def _read_recent(cells: Array, features: Array, first: int, inverse: float, residual: Floats, design: Floats) -> None:
    slot = first % len(cells)
    for i in range(len(residual)):
        residual[i] = cells[np.uint64(slot)]["target"] * inverse
        for a in range(len(design)):
            design[a, i] = features[np.uint64(slot), a] * inverse
        slot = slot + 1 if slot + 1 < len(cells) else 0


@kernel
def _read_baseline(
    memory: Memory, k: int, covariates: Array, first: int, inverse: float, residual: Floats, design: Floats
) -> None:
    cells, seasons = memory.cells[k], len(memory.seasons)
    centre, factor, slot = memory.channels[k]["centre"], inverse / memory.channels[k]["unit"], first % len(cells)
    for i in range(len(residual)):
        residual[i], design[0, i] = (
            min(max((cells[np.uint64(slot)]["value"] - centre) * factor, -1e100), 1e100),
            inverse,
        )
        for x in range(len(design) - 1):
            if x < seasons:
                design[x + 1, i] = inverse * memory.seasonal[k, slot, x]
            else:
                design[x + 1, i] = inverse * memory.cells[covariates[x - seasons], slot]["target"]
        slot = slot + 1 if slot + 1 < len(cells) else 0


@entry()
def _load(
    memory: Memory, members: Array, covariates: Array, which: int, first: int, sd: Floats, chain: Chain, lost: Array
) -> None:
    for j in range(len(members)):
        k, inverse = members[j], 1 / sd[j]
        channel, cells, design = memory.channels[k], memory.cells[k], chain.design[j]
        residual, core, state = chain.cells.residual[j], chain.cells.core[j], chain.cells.state[j]
        if which == RECENT:
            _read_recent(cells, memory.features[k], first, inverse, residual, design)
            chain.least[j] = 0.5 * inverse**2
        else:
            _read_baseline(memory, k, covariates, first, inverse, residual, design)
            chain.noise[j] = 0.5 * (noise_floor(channel) * inverse) ** 2
            # No channel's level is known much better than its next reading.
            chain.least[j] = 0.25 * channel["variances"][-1] * (activity(channel) * inverse) ** 2
            if channel["incident"][SHIFT] >= 0:
                chain.least[j], chain.noise[j] = min(chain.least[j], 0.5), min(chain.noise[j], 0.5)
        for a in range(len(design)):
            add_scaled(residual, -chain.coefficients[j, a], design[a])
        begins = max(channel["first"], channel["renewed"] if which == BASELINE else 0) - first
        slot, seen, clean = first % len(cells), 0, 0
        for i in range(len(residual)):
            cell = cells[np.uint64(slot)]
            slot = slot + 1 if slot + 1 < len(cells) else 0
            if cell["state"][which] == MISSING or i < begins or (which == BASELINE and cell["withheld"]):
                state[i], core[i], residual[i] = MISSING, cell["core"][which] * inverse, 0.0
            elif cell["state"][which] == CLEAN and abs(residual[i]) < 100:
                state[i], core[i], seen, clean = CLEAN, residual[i], seen + 1, clean + 1
            else:
                state[i], core[i], seen = max(cell["state"][which], OUTLIER), cell["core"][which] * inverse, seen + 1
        lost[j] = lost[j] or clean < (1 - _LOST) * seen


@entry()
def pack_cores(out: Array, cells: Cells, sd: Floats) -> None:
    """A chain's cores as the ring keeps them: in the channels' units, and 0 for a clean cell, which compresses."""
    for j in range(len(sd)):
        for i in range(out.shape[1]):
            out[j, i] = 0.0 if cells.state[j, i] == CLEAN else min(max(cells.core[j, i] * sd[j], -1e30), 1e30)


@entry()
def store(cells: Array, members: Array, first: int, now: int, state: Array, core: Array) -> None:
    """Put both chains' latent state back, for the rows that are still in the ring."""
    rows = cells.shape[1]
    start = max(now - rows - first, 0)
    for j in range(len(members)):
        ring, slot = cells[members[j]], (first + start) % rows
        for i in range(np.uint64(start), np.uint64(state.shape[2])):
            cell = ring[np.uint64(slot)]
            for which in range(2):
                cell["core"][which] = core[which, j, i]
                if state[which, j, i] != MISSING:
                    cell["state"][which] = state[which, j, i]
            slot = slot + 1 if slot + 1 < rows else 0


def spread_of(distances: Floats) -> float:
    """A robust standard deviation from absolute distances; if most are zero, that of the rest; 0 if all are."""
    moved = distances[distances > 0]
    return 1.4826 * float(np.median(distances) or np.median(moved)) if len(moved) else 0.0


def _restart(chain: Chain, sd: Floats, j: int) -> None:
    """Start one channel of the baseline's chain again from its median, and independent of the others."""
    residual, core, state = (part[j] for part in chain.cells)
    seen = state != MISSING
    usable = residual[seen & (abs(residual) < 1e90)]
    if len(usable) < FEWEST:
        return
    middle = float(np.median(usable))
    distances, floor = abs(usable - middle), np.sqrt(chain.noise[j] + chain.least[j])
    # The upper quantile is for a channel with two ordinary levels.
    spread = max(spread_of(distances), np.quantile(distances, 0.8) / 1.5, floor, 1e-6)
    chain.coefficients[j, 0] += middle * sd[j]
    residual[:] = np.where(seen, (residual - middle) / spread, 0.0)
    state[seen] = np.where(abs(residual[seen]) > 4, OUTLIER, CLEAN)
    core[:] = np.where(state == CLEAN, residual, 0.0)
    chain.design[j] /= spread
    chain.noise[j] /= spread**2
    chain.least[j] /= spread**2
    chain.covariance[j] = chain.covariance[:, j] = np.arange(len(sd)) == j
    sd[j] *= spread


def _prior(memory: Memory, members: Array, which: int) -> Floats:
    """All coefficients but the intercept are drawn gently towards 0; a trusted season is held at its whole effect."""
    width = 1 if which == BASELINE else memory.filters.shape[2]
    prior = np.zeros((len(members), 2, memory.baseline.shape[1], width))
    prior[:, 1], prior[:, 1, 0, 0] = 0.5, 0.0
    # A covariate's effect can be any number of the channel's units, so its prior widens with it, as a Cauchy's would.
    first = 1 + len(memory.seasons)
    effects = (memory.baseline if which else memory.recent)[members].reshape(len(members), -1, width)[:, first:]
    prior[:, 1, first:] /= 1 + 10 * (effects**2).max(2, keepdims=True)
    for j, trusted in enumerate(trusted_profiles(memory, members)):
        prior[trusted, 0, j + 1, 0], prior[trusted, 1, j + 1] = 1.0, _HELD
        prior[trusted, 0, j + 1, 1:] = -memory.recent[members[trusted], 1:width]
        if memory.seasons[j]["nested"]:
            prior[trusted, 0, j], prior[trusted, 1, j] = 0.0, _HELD
    return prior.reshape(len(members), 2, -1)


def load(
    memory: Memory, members: Array, which: int, first: int, covariance: Floats, fresh: Array
) -> tuple[Chain, Floats]:
    """The members' rows from `first` on as a chain, and the standard deviations that are its units."""
    coefficients = (memory.baseline if which else memory.recent)[members]
    (p, d), n = coefficients.shape, int(memory.stream["index"][0]) - first
    sd, lost = np.sqrt(covariance.diagonal()), fresh.copy()
    cells = Cells(np.empty((p, n)), np.empty((p, n)), np.empty((p, n), np.int8))
    correlation = np.ascontiguousarray(covariance / sd / sd[:, None])
    prior, floors = _prior(memory, members, which), np.zeros((2, p))
    chain = Chain(cells, np.empty((p, d, n)), coefficients, prior, correlation, floors[0], floors[1], np.zeros((3, p)))
    _load(memory, members, memory.channels["covariate"].nonzero()[0], which, first, sd, chain, lost)
    for j in lost.nonzero()[0].tolist() if which == BASELINE else ():
        _restart(chain, sd, j)
    return chain, sd
