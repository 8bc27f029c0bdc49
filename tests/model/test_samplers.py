"""Geweke's joint-distribution test: a right sampler, run in turn with fresh data, leaves the prior as it is."""

import numpy as np
import pytest
from scipy import stats

from csm_stream.model.cell import tabulate
from csm_stream.model.fitting.collapsed import run_collapsed
from csm_stream.model.fitting.paper_sampler import run_paper
from csm_stream.model.gibbs import MISSING, OUTLIER, Cells, Draws, Prior
from tests.made_up import log_pareto

P, N, RUNS, STEPS = 3, 5, 2000, 3
PRIOR = Prior(4.0, np.full(P, 4.0), 3.0, 7.0, np.full(P + 1, 1.0))
INDEX = np.column_stack([np.arange(P), np.full(P, P)])


def features(precision, coefficients, rate, cells):
    """Functions of the parameters and the data together, which is where a wrong conditional shows."""
    outliers, core = cells.state == OUTLIER, cells.core
    pair = precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
    return [
        np.log(precision[0, 0]),
        pair**2,
        coefficients[0] ** 2,
        coefficients[P] ** 2,
        rate,
        rate * outliers.mean(),
        outliers.mean(),
        (outliers[0] & outliers[1]).mean(),
        (outliers & (core * cells.residual < 0)).mean(),
        (outliers & (abs(core) > 0.5 * abs(cells.residual))).mean(),
        np.einsum("ki,kj,ji", core, precision, core),
        core[1, 0] ** 2 * precision[1, 1] / (1 + core[1, 0] ** 2 * precision[1, 1]),
        pair * np.tanh(core[0] * core[1]).mean(),
    ]


def worst_drift(run, one_sided, assumed=PRIOR):
    """Draw everything from the model, take some steps, and compare the features, in standard errors."""
    rng = np.random.default_rng(6)
    design = np.stack([np.ones((P, N)), rng.normal(size=(P, N))], axis=1)
    changes = []
    for precision in stats.wishart.rvs(PRIOR.degrees, np.diag(1 / PRIOR.scatter), RUNS, random_state=rng):
        coefficients, rate = rng.normal(size=P + 1), rng.beta(PRIOR.outliers, PRIOR.clean)
        core = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=(P, N)))
        state, t = (rng.random((P, N)) < rate).astype(np.int8), log_pareto(rng, (P, N))
        state[1, 0] = state[2, 3] = MISSING
        cells = Cells(core * np.where(state == OUTLIER, abs(t) if one_sided else t, 1), core, state)
        before = features(precision, coefficients, rate, cells)
        draws = Draws(
            np.empty((STEPS, P, P)), np.tile(coefficients, (STEPS, 1)), np.full(STEPS, rate), np.zeros((P, 0))
        )
        run(cells, design, INDEX, assumed, tabulate(1.0, one_sided), draws, rng)
        changes.append(np.subtract(features(*(part[-1] for part in draws[:3]), cells), before))
    return (abs(np.mean(changes, 0)) / (np.std(changes, 0) + 1e-12)).max() * np.sqrt(RUNS)


@pytest.mark.parametrize("one_sided", [False, True])
@pytest.mark.parametrize("run", [run_collapsed, run_paper])
def test_a_sampler_keeps_the_joint_distribution(run, one_sided):
    assert worst_drift(run, one_sided) < 3.8


@pytest.mark.parametrize("wrong", [{"degrees": 5.0}, {"outliers": 3.7}, {"coefficient_precision": np.full(P + 1, 1.5)}])
def test_the_test_catches_a_sampler_that_is_slightly_wrong(wrong):
    assert worst_drift(run_collapsed, False, PRIOR._replace(**wrong)) > 3.8
