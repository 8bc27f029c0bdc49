"""The monitor of one stream."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterable
from typing import Any, Self

import numpy as np

from csm_stream.model.compiling import Floats, without_dispatch
from csm_stream.model.inputs import as_rows, by_name
from csm_stream.model.scoring.known import quadrature_offset
from csm_stream.monitor import refits, seasons, storage
from csm_stream.monitor.incidents import Incidents
from csm_stream.monitor.options import DIRECTIONS, TRANSFORMS, Options
from csm_stream.monitor.parameters import new_parameters, new_scorer
from csm_stream.monitor.scores import Alert, Scores
from csm_stream.monitor.snapshot import SnapshotError, pack, unpack
from csm_stream.monitor.starting import start
from csm_stream.monitor.state import EVENT, RECENT, Memory, Policy, move_into, new_memory
from csm_stream.monitor.stepping import is_ready, run_rows
from csm_stream.monitor.times import as_microseconds, own_times
from csm_stream.monitor.triggers import MOST_EVENTS_A_CELL
from csm_stream.settings import SettingError, for_channel, matches

_log = logging.getLogger("csm_stream")
_NEVER = 2**62
_run_rows = without_dispatch(run_rows)  # Finding the types of the state would cost more than scoring a row.


class Monitor:
    """Scores each row of a stream, and then learns from it.

    `channels` names every column of a row, covariates too. The options are those of the commands, with underscores.
    The output depends on the rows, their times and the options alone. One thread at a time may use a monitor.
    """

    _checks_names = True

    def __init__(self, channels: Iterable[str], **options: Any) -> None:
        if unknown := sorted(options.keys() - Options().as_dict().keys()):
            raise TypeError(f"unknown option {unknown[0]!r}; the options are {', '.join(Options().as_dict())}")
        self._options = Options(**options)
        self.channels: tuple[str, ...] = ()
        self.refit_failures = 0
        self._on_refit: refits.Report | None = None
        """Called after each refit, on its thread, with its seconds and its error if it failed."""
        self._periods = seasons.periods(self._options)
        self._offset = quadrature_offset(self._options.seed)
        window = self._options.window
        accept_after, horizon = self._options.accept_after or window, max(4 * window, 4000)
        self._policy = Policy(self._options.warmup, self._options.alert_budget, accept_after, horizon)
        self._memory = self._new_memory(0, 0, 0)
        self._parameters = new_parameters(0)
        self._incidents = Incidents()
        self._pending: refits.Pending | None = None
        self._index, self._next_refit = 0, _NEVER
        self.add_channels(channels)
        if not self.channels:
            raise ValueError("a monitor needs at least one channel")

    @property
    def rows_seen(self) -> int:
        return self._index

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(self.channels[k] for k in self._scorer.covariates)

    @property
    def outlier_rate(self) -> float:
        """The share of outlying cells (phi) in the recent view's last fit; NaN before the first."""
        return float(self._parameters.rate[RECENT]) if len(self._scorer.members) else np.nan

    @property
    def open_alerts(self) -> list[Alert]:
        """The incidents that are open now, with their present channels."""
        return self._incidents.present(self.channels)

    def dependencies(self) -> Floats:
        """(p, p) partial correlations in the baseline; 0 where one is too weak to tell from chance."""
        members, precision = self._scorer.members, self._scorer.baseline.gaussian.precision
        root = np.sqrt(np.diag(precision))
        partial = np.eye(len(members)) - precision / root / root[:, None]
        chance = max(3 / np.sqrt(max(min(self._index, self._options.window), 1)), 0.1)
        result = np.zeros((len(self.channels),) * 2)
        result[members[:, None], members] = np.where(abs(partial) > chance, partial, 0.0)
        return result

    def add_channels(self, names: Iterable[str]) -> None:
        """Append columns. Each is scored after a warm-up of its own, and the others go on as they were."""
        if isinstance(names, str) or not isinstance(names, Iterable):
            raise ValueError(f"channels must be a list of names, got only {names!r}")
        channels = (*self.channels, *map(str, names))
        self._options.check_channels(channels)
        if repeated := [name for name, count in Counter(channels).items() if count > 1]:
            raise ValueError(f"the channel name {repeated[0]!r} is repeated")
        covariates = sum(matches(name, self._options.covariates) for name in channels)
        self._grow(len(channels), covariates, self._memory.profiles.shape[1])
        self.channels = channels
        self._events = np.zeros(MOST_EVENTS_A_CELL * (len(channels) + 8), EVENT)
        self._apply_options()
        self._rebuild_scorer()

    def update(self, rows: Any, times: Any = None) -> Scores:
        """Score one row or (n, p) rows, each before it is learned. NaN is a missing cell; infinity is an outlier.

        `times` has one time for each row: datetime64 in UTC, datetimes, ISO text, or seconds since 1970.
        A mapping, or a data frame that has the channels' names, is read by name. A frame's index of times is used.
        """
        if type(rows) is not np.ndarray:
            times = own_times(rows) if times is None else times
            rows = by_name(rows, self.channels)
        values = as_rows(rows, len(self.channels))
        count, first = len(values), self._index
        moments = as_microseconds(times, count, self._options.timezone)
        phases = seasons.phases(self._periods, self._options.timezone, first, moments)
        out, score = np.empty((7, count, len(self.channels))), np.empty(count)
        alerts: list[Alert] = []
        done = 0
        while done < count:
            due = (
                self._pending.began + refits.delay(self._options, self._pending.began)
                if self._pending
                else self._next_refit
            )
            stop = min(count, due - first, done + 10_000)
            done, events, ready = _run_rows(
                self._memory, self._scorer, self._policy, values, moments, phases, out, score, self._events, done, stop
            )
            self._index = first + done
            if events:
                alerts += self._incidents.apply(self._events[:events], self.channels)
            if ready:
                self._start_channels()
            if self._index == due:
                self._turn_refit()
        cleaned = np.where(out[4] > 0.5, out[6], np.where((out[0] > 0.5) | np.isnan(values), out[1], values))
        return Scores(
            self.channels, first, out[0], out[1], out[2], out[3], out[4], out[5], score, alerts, out[6], cleaned
        )

    def understood(self) -> dict[str, Any]:
        """What the monitor takes its stream to be: `seasons`, `transforms` and `codes` by channel, and `modes`."""
        chosen = {name: for_channel(self._options.transform, name, "none") for name in self.channels}
        transforms = {name: transform for name, transform in chosen.items() if transform != "none"}
        return {"seasons": list(self._options.seasons), "transforms": transforms, "modes": 1, "codes": {}}

    def snapshot(self) -> bytes:
        """The whole state, as versioned and checksummed data. It waits for a refit that is under way."""
        header = {
            "options": self._options.as_dict(),
            "channels": self.channels,
            "incidents": self._incidents.stored(),
            "next_refit": self._next_refit,
            "refit_failures": self.refit_failures,
        }
        arrays = storage.flatten("memory", self._memory) | storage.flatten("parameters", self._parameters)
        if self._pending:
            outcome = self._pending.outcome()
            failed = isinstance(outcome, Exception)
            header["pending"] = {"began": self._pending.began, "error": str(outcome) if failed else None}
            arrays |= {} if isinstance(outcome, Exception) else storage.flatten("pending", outcome)
        return pack(header, arrays)

    @classmethod
    def restore(cls, snapshot: bytes, **changes: Any) -> Self:
        """A monitor that goes on exactly as the one in the snapshot would have. `changes` may set alert options."""
        header, arrays = unpack(snapshot)
        try:
            stored = Options(**header["options"])
            channels, bins = header["channels"], arrays["memory.profiles.mean"].shape[1]
        except (KeyError, TypeError, ValueError) as error:
            raise SnapshotError(f"the snapshot is not a monitor's: {error}") from None
        self = cls(channels, **stored.as_dict() | changes)
        if conflicts := stored.conflicts(self._options):
            raise SettingError(f"{conflicts[0]} shapes the stored state, and cannot change on restore")
        self._grow(len(channels), len(self.covariates), bins)
        storage.fill("memory", self._memory, arrays)
        storage.fill("parameters", self._parameters, arrays)
        self._index, self._next_refit = int(self._memory.stream["index"][0]), header["next_refit"]
        self._incidents, self.refit_failures = Incidents(header["incidents"]), header["refit_failures"]
        if pending := header.get("pending"):
            failed = pending["error"] is not None
            fitted = None if failed else refits.Fitted(*(arrays[f"pending.{name}"] for name in refits.Fitted._fields))
            self._pending = refits.Pending(pending["began"], fitted or RuntimeError(pending["error"]))
        self._apply_options()
        self._rebuild_scorer()
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).restore, (self.snapshot(),)

    def _new_memory(self, channels: int, covariates: int, bins: int) -> Memory:
        options = self._options
        return new_memory(channels, options.rows_kept, options.most_lags, len(self._periods), covariates, bins)

    def _grow(self, channels: int, covariates: int, bins: int) -> None:
        memory, parameters = self._new_memory(channels, covariates, bins), new_parameters(channels)
        move_into(memory, self._memory)
        move_into(parameters, self._parameters)
        self._memory, self._parameters = memory, parameters

    def _apply_options(self) -> None:
        options = self._options
        for name, channel in zip(self.channels, self._memory.channels, strict=True):
            channel["transform"] = TRANSFORMS.index(for_channel(options.transform, name, "none"))
            channel["covariate"], channel["muted"] = matches(name, options.covariates), matches(name, options.mute)
            channel["direction"] = (0, 1, -1)[DIRECTIONS.index(for_channel(options.direction, name, "both"))]
            channel["min_change"] = for_channel(options.min_change, name, 0.0)

    def _rebuild_scorer(self) -> None:
        channels = self._memory.channels
        members = np.flatnonzero(channels["started"] & ~channels["covariate"])
        self._scorer = new_scorer(self._memory, self._parameters, members, self._offset)

    def _start_channels(self) -> None:
        if self._checks_names and not len(self._scorer.members):
            for complaint in self._options.unmatched(self.channels):
                _log.warning("at the first fit, %s", complaint)
        if self._periods and not self._memory.profiles.size:
            laid_out = seasons.lay_out(self._periods, self._memory.phases[: self._index])
            self._grow(len(self.channels), len(self.covariates), int(laid_out["bins"].sum()))
            self._memory.seasons[:] = laid_out
        ready = np.flatnonzero(
            [is_ready(channel, self._index, self._options.warmup) for channel in self._memory.channels]
        )
        try:
            start(self._memory, self._parameters, ready, self._options, self._policy, self._offset)
        except FloatingPointError as error:
            self._count_failure(error)
            if self._on_refit:
                self._on_refit(0.0, error)
        self._rebuild_scorer()
        if self._next_refit == _NEVER and self._options.refit_every and len(self._scorer.members):
            self._next_refit = self._index + refits.interval(self._options, self._index)

    def _turn_refit(self) -> None:
        """Let the pending refit take effect, and start the next one, as each falls due."""
        if self._pending:
            outcome, began, self._pending = self._pending.outcome(), self._pending.began, None
            if isinstance(outcome, Exception):
                self._count_failure(outcome)
            else:
                refits.install(self._memory, self._parameters, outcome, began)
                self._rebuild_scorer()
        if self._index == self._next_refit:
            self._next_refit += refits.interval(self._options, self._index)
            self._pending = refits.Pending(self._index)
            job = refits.Job(self._memory, self._parameters, self._scorer.members, self._options)
            self._pending.start(job, self._on_refit)

    def _count_failure(self, error: Exception) -> None:
        self.refit_failures += 1
        _log.warning("a refit failed at row %d, so the last model stays: %s", self._index, error)
