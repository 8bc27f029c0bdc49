"""A monitor's snapshot. Format 2 holds every array of the stages under its dotted name, and the history."""

from __future__ import annotations

from typing import Any, NamedTuple

from csm_stream.model.compiling import Array, Floats
from csm_stream.monitor.alerts.incidents import Incidents
from csm_stream.monitor.forecast.periods import new_diary
from csm_stream.monitor.history import History
from csm_stream.monitor.learner import Learner, blank_stages
from csm_stream.monitor.options import Options
from csm_stream.monitor.runner import Runner
from csm_stream.monitor.snapshot import SnapshotError, pack, unpack
from csm_stream.monitor.stored.format_1 import migrate
from csm_stream.monitor.tables import arrays


class Contents(NamedTuple):
    channels: tuple[str, ...]
    learner: Learner
    clock: Floats
    incidents: Incidents
    rows_seen: int
    paused: bool


def store(contents: Contents) -> bytes:
    learner = contents.learner
    header = {
        "options": learner.runner.options.as_dict(),
        "channels": contents.channels,
        "incidents": contents.incidents.stored(),
        "rows_seen": contents.rows_seen,
        "paused": contents.paused,
        "ticks": learner.history.ticks,
        "born": learner.runner.born,
        "next_refit": learner.next_refit,
        "next_review": learner.next_review,
        "refit_failures": learner.failures,
    }
    rows, stamps = learner.history.stored()
    named = dict(arrays(learner.runner.stages, "stages")) | dict(arrays(learner.diary, "diary"))
    return pack(header, named | {"history.rows": rows, "history.stamps": stamps, "clock": contents.clock})


def _filled(form: Any, path: str, stored: dict[str, Array]) -> Any:
    """Named tuples of the same form, with the stored arrays in them."""
    if hasattr(form, "_fields"):
        return form._make(
            _filled(part, f"{path}.{name}", stored) for name, part in zip(form._fields, form, strict=True)
        )
    if (stored[path].dtype, stored[path].ndim) != (form.dtype, form.ndim):
        raise ValueError(f"{path} has the wrong form")
    return stored[path]


def load(snapshot: bytes) -> Contents:
    header, stored = unpack(snapshot)
    try:
        options, channels, incidents = (
            Options(**header["options"]),
            tuple(header["channels"]),
            Incidents(header["incidents"]),
        )
        if "memory.stream.index" in stored:
            learner, clock = migrate(stored, options, channels)
            learner.failures = header["refit_failures"]
            return Contents(channels, learner, clock, incidents, learner.history.ticks, False)
        runner = Runner(_filled(blank_stages(options, 0), "stages", stored), options, header["born"])
        history = History(options.rows_kept, stored["history.rows"], stored["history.stamps"], header["ticks"])
        learner = Learner(runner, history, _filled(new_diary(0), "diary", stored), channels)
        learner.next_refit, learner.next_review, learner.failures = (
            header[name] for name in ("next_refit", "next_review", "refit_failures")
        )
        learner.plan()
        return Contents(channels, learner, stored["clock"], incidents, header["rows_seen"], header["paused"])
    except (KeyError, TypeError, ValueError) as error:
        raise SnapshotError(f"the snapshot is not a monitor's: {error}") from None
