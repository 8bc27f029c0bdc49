"""A monitor as the commands hold it, with the members that they need and that are no part of the public class."""

from __future__ import annotations

from csm_stream.monitor.monitor import Monitor
from csm_stream.monitor.options import Options
from csm_stream.monitor.refits import Report


class HostedMonitor(Monitor):
    _checks_names = False
    """Several streams share the options, and each may have only some of the channels that those name."""

    @property
    def options(self) -> Options:
        return self._options

    @property
    def nbytes(self) -> int:
        """The memory that its arrays take now."""
        return sum(array.nbytes for array in (*self._memory, *self._parameters))

    def report_refits(self, report: Report | None) -> None:
        """Have `report` called after each refit, on its thread, with its seconds and its error if it failed."""
        self._on_refit = report
