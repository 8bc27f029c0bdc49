"""A monitor as the commands hold it, with the members that they need and that are no part of the public class."""

from __future__ import annotations

from typing import Self

from csm_stream.monitor.learner import Report
from csm_stream.monitor.monitor import Monitor
from csm_stream.monitor.options import Options
from csm_stream.monitor.tables import arrays


class HostedMonitor(Monitor):
    _checks_names = False
    """Several streams share the options, and each may have only some of the channels that those name."""

    @property
    def options(self) -> Options:
        return self._options

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take now."""
        learner = self._learner
        parts = learner.runner.stages, learner.runner.engine._replace(tail=None), learner.diary, self._results  # type: ignore[arg-type]
        return learner.history.nbytes + sum(array.nbytes for part in parts for _, array in arrays(part))

    def report_refits(self, report: Report | None) -> None:
        """Have `report` called after each refit, with its seconds and its error if it failed."""
        self._learner.report = report

    @classmethod
    def restore_with(cls, snapshot: bytes, options: Options) -> tuple[Self, list[str]]:
        """The monitor under these options, and the names of those whose change made it go through its history."""
        return cls._restored(snapshot, options.as_dict())
