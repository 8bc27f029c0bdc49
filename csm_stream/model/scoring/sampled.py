"""Score one row by Gibbs sweeps over each cell's (z, sign, t), with the cell update that the refits use.

The chain starts from the explanation that the climb found, and a cell's probability is the mean of its conditional
ones. Its random numbers are keyed by the seed and the row's own residuals, so batches and replays change nothing.
"""

from __future__ import annotations

import math

import numpy as np

from csm_stream.model.chance import stir
from csm_stream.model.compiling import kernel
from csm_stream.model.gibbs import CLEAN, MISSING, OUTLIER, conditional_means, update_channel
from csm_stream.model.normal import logistic
from csm_stream.model.scoring.block import Rules
from csm_stream.model.scoring.row import Cell, Row


@kernel
def sweep_row(row: Row, rules: Rules) -> None:
    """Set each cell's `PROBABILITY`, under the precision in `row.chain`."""
    chain, cells, size = row.chain, row.cells, row.cells.shape[1]
    chain.key[0] = np.float64(rules.offset).view(np.uint64)
    for k in range(size):
        e, out = cells[Cell.RESIDUAL, k], cells[Cell.OUT, k]
        missing = math.isnan(e)
        stir(chain.key, np.float64(0.0 if missing else e).view(np.uint64))
        chain.cells.state[k, 0] = MISSING if missing else OUTLIER if out else CLEAN
        chain.cells.residual[k, 0], chain.cells.core[k, 0] = e, cells[Cell.MEAN, k] if out else e
        chain.total[k, 0] = 0.0
    rate, decoupling, mean = logistic(rules.outlier), math.exp(rules.decoupled), cells[Cell.PULL, :1]
    for _ in range(rules.sweeps):
        for k in range(size):
            conditional_means(mean, cells[Cell.SPARE], chain.cells.core, chain.precision, k)
            sd = 1 / math.sqrt(chain.precision[k, k])
            update_channel(chain.cells, k, mean, sd, rate, decoupling, rules.tail, chain.total[k], chain.key)
    for k in range(size):
        cells[Cell.PROBABILITY, k] = chain.total[k, 0] / rules.sweeps
        cells[Cell.SOLVED, k] = chain.cells.state[k, 0] != MISSING
