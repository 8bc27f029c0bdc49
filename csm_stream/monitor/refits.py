"""Refits of both views. One starts at a fixed row, runs on a thread, and takes effect at a fixed later row."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import NamedTuple

import numpy as np

from csm_stream.model.cell import tabulate
from csm_stream.model.compiling import Array, Floats
from csm_stream.model.fitting.refit import Plan, advance
from csm_stream.monitor import window
from csm_stream.monitor.options import Options
from csm_stream.monitor.parameters import DECOUPLING, Parameters, margin, scoring_rate
from csm_stream.monitor.state import BASELINE, RECENT, Memory

Report = Callable[[float, Exception | None], None]
_LONGEST_DELAY = 100


class Fitted(NamedTuple):
    """What a refit found, for its members."""

    members: Array
    renewed: Array
    """Where the new normal began that the refit took up, or 0."""
    recent: Floats
    baseline: Floats
    covariance: Floats
    margin: Floats
    rate: Floats
    wander: Floats
    state: Array
    core: Array


def interval(options: Options, index: int) -> int:
    """Rows from a refit at `index` to the next. While the window fills, they come sooner."""
    return min(options.refit_every, max(index // 4, 25)) if index < options.window else options.refit_every


def delay(options: Options, index: int) -> int:
    return min((interval(options, index) + 1) // 2, _LONGEST_DELAY)


class Job:
    """A refit of `members` on a copy of the window as it stands now.

    A row stays in the window for several refits and came with a latent state from its scoring, so one sweep is
    enough to go on with. A `fresh` job starts the baseline from medians, and needs more.
    """

    def __init__(
        self,
        memory: Memory,
        parameters: Parameters,
        members: Array,
        options: Options,
        sweeps: int = 1,
        fresh: bool = False,
    ) -> None:
        index, channels = int(memory.stream["index"][0]), memory.channels
        self._members, self._renewed = members, (channels["renewing"] * channels["renewed"])[members]
        self._key, self._work = [options.seed, index, int(members[0])], []
        self._margins = None if sweeps > 1 else parameters.margin[:, members]
        for which in (RECENT, BASELINE):
            covariance, afresh = parameters.covariance[which, members[:, None], members], (self._renewed > 0) | fresh
            chain, sd = window.load(memory, members, which, max(index - options.window, 0), covariance, afresh)
            lags = memory.filters.shape[2] - 1 if which == RECENT and options.lags is None else 0
            count = max(sweeps, 4) if which == BASELINE and afresh.any() else sweeps
            plan = Plan(
                count, scoring_rate(parameters, which), DECOUPLING[which], lags, which == BASELINE and not fresh
            )
            self._work.append((chain, sd, plan))

    def run(self) -> Fitted:
        rng, found = np.random.default_rng(self._key), []
        core = np.empty((2, *self._work[0][0].cells.core.shape), np.float32)
        for which, (chain, sd, plan) in enumerate(self._work):
            rate = advance(chain, plan, tabulate(), rng)
            covariance, added = chain.covariance * sd * sd[:, None], margin(chain, which) * sd**2
            if not np.isfinite(chain.coefficients.sum() + covariance.sum() + added.sum()):
                raise FloatingPointError("the sampler gave parameters that are not finite")
            if self._margins is not None:
                # A channel that is withheld or absent keeps its margin, or a shift would fade as its readings ran out.
                share = np.where(self._renewed > 0, 1.0, chain.checks[0] / core.shape[2])
                added = share * added + (1 - share) * self._margins[which]
            window.pack_cores(core[which], chain.cells, sd)
            found.append((covariance, added, rate, chain.cells.state))
        covariances, margins, rates, states = map(np.array, zip(*found, strict=True))
        recent, baseline = (chain for chain, _, _ in self._work)
        coefficients, wander = (recent.coefficients, baseline.coefficients), baseline.checks[2]
        return Fitted(self._members, self._renewed, *coefficients, covariances, margins, rates, wander, states, core)


def install(memory: Memory, parameters: Parameters, fitted: Fitted, began: int) -> None:
    """Let a refit that began at row `began` take effect. Other channels than its members stay independent of them."""
    members, channels = fitted.members, memory.channels
    # A new normal that was accepted while the refit ran has already moved the baseline further.
    current = ~channels["renewing"][members] | (channels["renewed"][members] == fitted.renewed)
    memory.recent[members, : fitted.recent.shape[1]] = fitted.recent
    memory.baseline[members[current], : fitted.baseline.shape[1]] = fitted.baseline[current]
    channels["renewing"][members[current]], channels["wander"][members] = False, fitted.wander
    parameters.covariance[:, members] = parameters.covariance[:, :, members] = 0.0
    parameters.covariance[:, members[:, None], members] = fitted.covariance
    parameters.margin[:, members], parameters.rate[:] = fitted.margin, fitted.rate
    now = int(memory.stream["index"][0])
    window.store(memory.cells, members, began - fitted.state.shape[2], now, fitted.state, fitted.core)


@cache
def _workers(process: int) -> ThreadPoolExecutor:
    """One pool for all streams. It is keyed by process because a fork does not take threads along."""
    return ThreadPoolExecutor(max(1, min(4, (os.cpu_count() or 2) - 1)), "csm-refit")


class Pending:
    """A refit under way, or one that was when a snapshot was taken."""

    def __init__(self, began: int, outcome: Fitted | Exception | None = None) -> None:
        self.began, self._outcome, self._process = began, outcome, os.getpid()
        self._future: Future[None] | None = None

    def start(self, job: Job, report: Report | None) -> None:
        def work() -> None:
            start = time.perf_counter()
            try:
                self._outcome = job.run()
            except Exception as error:
                self._outcome = error
            if report:
                report(time.perf_counter() - start, self._outcome if isinstance(self._outcome, Exception) else None)

        self._future = _workers(self._process).submit(work)

    def outcome(self) -> Fitted | Exception:
        if self._future and self._process == os.getpid():
            self._future.exception()
        return self._outcome or RuntimeError("the process forked while the refit ran")
