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
from csm_stream.model.scoring.row import Row


@kernel
def sweep_row(row: Row, rules: Rules) -> None:
    """Set each cell's `probability`, under the precision in `row.chain`."""
    chain, cells = row.chain, row.cells
    chain.key[0] = np.float64(rules.offset).view(np.uint64)
    for k in range(len(cells)):
        e, out = cells[k]["residual"], cells[k]["out"]
        missing = math.isnan(e)
        stir(chain.key, np.float64(0.0 if missing else e).view(np.uint64))
        chain.cells.state[k, 0] = MISSING if missing else OUTLIER if out else CLEAN
        chain.cells.residual[k, 0], chain.cells.core[k, 0] = e, cells[k]["mean"] if out else e
        chain.total[k, 0] = 0.0
    rate, decoupling, mean = logistic(rules.outlier), math.exp(rules.decoupled), row.vectors[2, :1]
    for _ in range(rules.sweeps):
        for k in range(len(cells)):
            conditional_means(mean, row.vectors[0], chain.cells.core, chain.precision, k)
            sd = 1 / math.sqrt(chain.precision[k, k])
            update_channel(chain.cells, k, mean, sd, rate, decoupling, rules.tail, chain.total[k], chain.key)
    for k in range(len(cells)):
        cells[k]["probability"], cells[k]["solved"] = chain.total[k, 0] / rules.sweeps, True
