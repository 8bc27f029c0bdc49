"""Log lines on standard error, plain or JSON, with a limit on repeats."""

from __future__ import annotations

import json
import logging
from dataclasses import dataclass
from datetime import UTC, datetime

from csm_stream.reading.roles import printable

BURST = 5
PERIOD_SECONDS = 60.0


@dataclass
class _Window:
    start: float
    seen: int = 0


class RateLimit(logging.Filter):
    """Lets `BURST` warnings or errors of a kind through each minute. The next one says how many were left out.

    A record's kind is its format string, with its `kind` attribute if it has one.
    """

    def __init__(self) -> None:
        super().__init__()
        self._windows: dict[tuple[object, object], _Window] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING:
            return True
        window = self._windows.setdefault((record.msg, getattr(record, "kind", None)), _Window(record.created))
        if not 0 <= record.created - window.start < PERIOD_SECONDS:
            record.suppressed = max(window.seen - BURST, 0)
            window.start, window.seen = record.created, 0
        window.seen += 1
        return window.seen <= BURST


class Formatter(logging.Formatter):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
        level, message = record.levelname.lower(), record.getMessage()
        suppressed = getattr(record, "suppressed", 0)
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            line = {"time": time, "level": level, "message": message, "suppressed": suppressed, "traceback": trace}
            return json.dumps({name: value for name, value in line.items() if value})
        repeats = f" ({suppressed} more like this were left out)" if suppressed else ""
        below = "".join(f"\n    {printable(line)}" for line in trace.splitlines())
        return f"{time} {level:<7} {printable(message)}{repeats}{below}"


def start_logging(form: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(as_json=form == "json"))
    handler.addFilter(RateLimit())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("csm_stream").setLevel(level.upper())
    logging.captureWarnings(True)
