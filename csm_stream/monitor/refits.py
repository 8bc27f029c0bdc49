"""Refits of both views. One starts at a fixed row and takes effect at a fixed later one; in between it runs on a thread."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np

from csm_stream.model.block import Rules
from csm_stream.model.cell import tabulate
from csm_stream.model.compiling import Array, Floats
from csm_stream.model.gibbs import CLEAN
from csm_stream.model.plain import quadrature_offset
from csm_stream.model.scoring import new_gaussian
from csm_stream.model.warm import Chain, Plan, advance
from csm_stream.monitor import window
from csm_stream.monitor.options import Options
from csm_stream.monitor.state import BASELINE, RECENT, Memory, View

TUNE = np.array([5, 0.5, 3, 2, 0.2, 0.7, 1.3, 1.0, 1.0, 1.0, 0.001, 0.02, 1, 0.002, 0, 0, 0, 0])
_LONGEST_DELAY = 100


class Parameters(NamedTuple):
    """Both views' parameters over all channels, apart from the coefficients."""

    covariance: Floats
    """(2, p, p)"""
    margin: Floats
    """(2, p): variance added for scoring, because the next rows fit less well than the window's."""
    rate: Floats
    """(2,)"""


class Fitted(NamedTuple):
    """What a refit found, for its members."""

    members: Array
    renewed: Array
    recent: Floats
    baseline: Floats
    covariance: Floats
    margin: Floats
    rate: Floats
    state: Array
    core: Array


def new_parameters(count: int) -> Parameters:
    return Parameters(np.tile(np.eye(count), (2, 1, 1)), np.zeros((2, count)), np.full(2, 0.005))


def interval(options: Options, index: int) -> int:
    """Rows from a refit at `index` to the next. While the window fills, they come sooner."""
    return min(options.refit_every, max(index // 4, 25)) if index < options.window else options.refit_every


def delay(options: Options, index: int) -> int:
    return min((interval(options, index) + 1) // 2, _LONGEST_DELAY)


def _scoring_rate(rate: float) -> float:
    return min(max(rate, TUNE[10]), TUNE[11])


def view(parameters: Parameters, members: Array, which: int, offset: float) -> View:
    covariance = parameters.covariance[which][members][:, members] + np.diag(parameters.margin[which, members])
    sd, rate = np.sqrt(np.diag(covariance)), _scoring_rate(parameters.rate[which])
    decoupled = math.log(TUNE[13]) if which == BASELINE else -math.inf
    rules = Rules(tabulate(), math.log(rate / (1 - rate)), decoupled, offset)
    return View(new_gaussian(covariance / sd / sd[:, None]), sd, rules)


def _margin(chain: Chain, which: int) -> Floats:
    """Each channel's conditional variance, times how far the next rows' will exceed it."""
    readings, squares, slow = chain.checks
    conditional = 1 / np.diag(new_gaussian(chain.covariance).precision)
    crowding = np.minimum(sum(chain.coefficients.shape) / np.maximum(readings, 1), 0.75)
    overfit = TUNE[6] * crowding / (1 - crowding)
    tails = TUNE[7 + which] * np.maximum(np.minimum(squares, 4) - 1, 0)
    return np.asarray(conditional * (overfit + tails + TUNE[9] * which * slow))


class Job:
    """A refit of `members` on the window as it stands now."""

    def __init__(
        self, memory: Memory, parameters: Parameters, members: Array, options: Options, sweeps: int, fresh: bool
    ) -> None:
        self.index = int(memory.stream["index"][0])
        first = max(self.index - options.window, 0)
        self._members, self._renewed = (
            members,
            memory.channels["renewing"][members] * memory.channels["renewed"][members],
        )
        self._seed, self._work = options.seed, []
        for which in (RECENT, BASELINE):
            covariance = parameters.covariance[which][members][:, members]
            lags = memory.filters.shape[2] - 1 if which == RECENT and options.lags is None else 0
            rate = _scoring_rate(parameters.rate[which])
            plan = Plan(sweeps, rate, TUNE[13] * which, lags, which == BASELINE and not fresh)
            self._work.append(
                (*window.load(memory, members, which, first, covariance, (self._renewed > 0) | fresh), plan)
            )

    def run(self) -> Fitted:
        rng, parts = np.random.default_rng([self._seed, self.index, self._members[0]]), []
        for which, (chain, sd, plan) in enumerate(self._work):
            rate = advance(chain, plan, tabulate(), rng)
            covariance, margin = chain.covariance * sd * sd[:, None], _margin(chain, which) * sd**2
            if not (
                np.isfinite(chain.coefficients).all() and np.isfinite(covariance).all() and np.isfinite(margin).all()
            ):
                raise FloatingPointError("the sampler gave parameters that are not finite")
            core = (chain.cells.core * (chain.cells.state != CLEAN) * sd[:, None]).clip(-1e30, 1e30).astype(np.float32)
            parts.append((covariance, margin, rate, chain.cells.state, core))
        recent, baseline = (chain.coefficients for chain, _, _ in self._work)
        return Fitted(self._members, self._renewed, recent, baseline, *map(np.array, zip(*parts, strict=True)))


def install(memory: Memory, parameters: Parameters, fitted: Fitted, began: int, shared: bool = True) -> None:
    """Let a refit that began at row `began` take effect. Channels that were not its members stay independent of them."""
    members, channels = fitted.members, memory.channels
    # A new normal that was accepted while the refit ran has already moved the baseline further.
    current = ~channels["renewing"][members] | (channels["renewed"][members] == fitted.renewed)
    memory.recent[members, : fitted.recent.shape[1]] = fitted.recent
    memory.baseline[members[current], : fitted.baseline.shape[1]] = fitted.baseline[current]
    channels["renewing"][members[current]] = False
    parameters.covariance[:, members] = parameters.covariance[:, :, members] = 0.0
    parameters.covariance[:, members[:, None], members] = fitted.covariance
    parameters.margin[:, members] = fitted.margin
    if shared:
        parameters.rate[:] = fitted.rate
    first, now = began - fitted.state.shape[2], int(memory.stream["index"][0])
    for which in (RECENT, BASELINE):
        window.store(memory.cells, members, which, first, now, fitted.state[which], fitted.core[which])


@cache
def _worker(process: int) -> ThreadPoolExecutor:
    """One pool for all streams. It is keyed by process because a fork does not take threads along."""
    return ThreadPoolExecutor(max(1, min(4, (os.cpu_count() or 2) - 1)), "csm-refit")


class Pending:
    """A refit under way, or one that was when a snapshot was taken."""

    def __init__(self, began: int, outcome: Fitted | Exception | None = None) -> None:
        self.began, self._outcome = began, outcome
        self._job: Job | None = None
        self._future: Future[None] | None = None
        self._process = os.getpid()

    def start(self, job: Job, report: Callable[[float, Exception | None], None] | None) -> None:
        def work() -> None:
            start = time.perf_counter()
            try:
                self._outcome = job.run()
            except Exception as error:
                self._outcome = error
            if report:
                report(time.perf_counter() - start, self._outcome if isinstance(self._outcome, Exception) else None)

        self._future = _worker(self._process).submit(work)

    def outcome(self) -> Fitted | Exception:
        if self._outcome is None and self._process != os.getpid():
            self._outcome = RuntimeError("the process forked while the refit ran")
        if self._future and self._process == os.getpid():
            self._future.result()
        assert self._outcome is not None
        return self._outcome
