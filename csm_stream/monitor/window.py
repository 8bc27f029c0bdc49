"""Between the ring of rows and the sampler's chains."""

from __future__ import annotations

import numpy as np

from csm_stream.model.compiling import Array, Floats, kernel
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER, Cells
from csm_stream.model.linear import add_scaled
from csm_stream.model.warm import FEWEST, Chain
from csm_stream.monitor.habits import activity, noise_floor
from csm_stream.monitor.state import BASELINE, RECENT, Memory
from csm_stream.monitor.views import in_units

_LOST = 0.3
"""A chain that holds more than this share of a channel's cells to be outliers has lost track of the channel."""


@kernel
def _load(memory: Memory, members: Array, covariates: Array, which: int, first: int, sd: Floats, chain: Chain) -> None:
    (p, d, n), rows, seasons = chain.design.shape, memory.cells.shape[1], len(memory.seasons)
    for j in range(p):
        k, inverse, slot = members[j], 1 / sd[j], first % rows
        channel, design = memory.channels[k], chain.design[j]
        residual, core, state = chain.cells.residual[j], chain.cells.core[j], chain.cells.state[j]
        for i in range(n):
            cell = memory.cells[k, slot]
            state[i], core[i] = cell["state"][which], cell["core"][which] * inverse
            if which == RECENT:
                residual[i] = cell["target"] * inverse
                for a in range(d):
                    design[a, i] = memory.features[k, slot, a] * inverse
            else:
                residual[i], design[0, i] = min(max(in_units(channel, cell), -1e100), 1e100) * inverse, inverse
                for x in range(d - 1):
                    design[x + 1, i] = inverse * (
                        memory.seasonal[k, slot, x]
                        if x < seasons
                        else memory.cells[covariates[x - seasons], slot]["target"]
                    )
                if cell["withheld"] or first + i < channel["renewed"]:
                    state[i] = MISSING
            if first + i < channel["first"] or cell["value"] != cell["value"]:
                state[i] = MISSING
            slot = slot + 1 if slot + 1 < rows else 0
        for a in range(d):
            add_scaled(residual, -chain.coefficients[j, a], design[a])
        for i in range(n):
            if state[i] == MISSING:
                residual[i] = 0.0
            elif state[i] == CLEAN and abs(residual[i]) < 100:
                core[i] = residual[i]
            elif state[i] == CLEAN:
                state[i] = OUTLIER
        if which == RECENT:
            chain.noise[j], chain.least[j] = 0.0, 0.5 * inverse**2
        else:
            slow = channel["variances"][len(channel["variances"]) - 1]
            chain.noise[j] = (noise_floor(channel) * inverse) ** 2
            chain.least[j] = 0.25 * slow * (activity(channel) * inverse) ** 2


@kernel
def store(cells: Array, members: Array, which: int, first: int, now: int, state: Array, core: Array) -> None:
    """Put a chain's latent state back, for the rows that are still in the ring."""
    rows = cells.shape[1]
    start = max(now - rows - first, 0)
    for j in range(len(members)):
        slot = (first + start) % rows
        for i in range(start, state.shape[1]):
            cell = cells[members[j], slot]
            if state[j, i] != MISSING:
                cell["state"][which] = state[j, i]
            cell["core"][which] = core[j, i]
            slot = slot + 1 if slot + 1 < rows else 0


def spread_of(distances: Floats) -> float:
    """A robust standard deviation from absolute distances; if most are zero, that of the rest; 0 if all are."""
    moved = distances[distances > 0]
    return 1.4826 * float(np.median(distances) or np.median(moved)) if len(moved) else 0.0


def _restart(chain: Chain, sd: Floats, j: int) -> None:
    """Start one channel of the baseline's chain again from its median, and independent of the others."""
    residual, core, state = (part[j] for part in chain.cells)
    seen = state != MISSING
    usable = residual[seen & (abs(residual) < 1e90 / sd[j])]
    if len(usable) < FEWEST:
        return
    middle = float(np.median(usable))
    distances = abs(usable - middle)
    # The upper quantile is for a channel with two ordinary levels.
    spread = max(
        spread_of(distances), np.quantile(distances, 0.8) / 1.5, np.sqrt(chain.noise[j] + chain.least[j]), 1e-6
    )
    chain.coefficients[j, 0] += middle * sd[j]
    residual[:] = np.where(seen, (residual - middle) / spread, 0.0)
    state[seen] = np.where(abs(residual[seen]) > 4, OUTLIER, CLEAN)
    core[:] = np.where(state == CLEAN, residual, 0.0)
    chain.design[j] /= spread
    chain.noise[j] /= spread**2
    chain.least[j] /= spread**2
    chain.covariance[j] = chain.covariance[:, j] = np.arange(len(sd)) == j
    sd[j] *= spread


def load(
    memory: Memory, members: Array, which: int, first: int, covariance: Floats, fresh: Array
) -> tuple[Chain, Floats]:
    """The members' rows from `first` on as a chain, and the standard deviations that are its units."""
    coefficients = (memory.baseline if which else memory.recent)[members]
    (p, d), n = coefficients.shape, int(memory.stream["index"][0]) - first
    sd = np.sqrt(np.diag(covariance))
    cells = Cells(np.empty((p, n)), np.empty((p, n)), np.empty((p, n), np.int8))
    chain = Chain(
        cells, np.empty((p, d, n)), coefficients, covariance / sd / sd[:, None], *np.zeros((2, p)), np.zeros((3, p))
    )
    _load(memory, members, np.flatnonzero(memory.channels["covariate"]), which, first, sd, chain)
    if which == BASELINE:
        clean, missing = ((cells.state == state).view(np.int8).sum(1, np.int32) for state in (CLEAN, MISSING))
        for j in np.flatnonzero(fresh | (clean < (1 - _LOST) * (n - missing))):
            _restart(chain, sd, j)
    return chain, sd
