"""A file or pipe through a monitor for each of its streams."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator

from csm_stream.monitor.options import Options
from csm_stream.reading.files import source
from csm_stream.reading.files.notes import Chunk, Notes, Notify, counted, to_standard_error
from csm_stream.reading.files.opening import InputError
from csm_stream.reading.options import FileOptions, InputOptions
from csm_stream.reading.readings import DEFAULT_STREAM
from csm_stream.reading.roles import Choices, listed
from csm_stream.settings import matches
from csm_stream.streams.stream import Batch, Stream

MAX_STREAMS = 10_000
_EVENTS = {
    "repeated_time": ("row", "had the same time as the row before; all were scored"),
    "out_of_order": ("row", "had an earlier time than the row before; all were scored, in the order of the input"),
    "replaced": ("reading", "shared a channel and an interval with another; the latest one counts"),
    "clock_reset": ("time", "the clock went back for good, and the rows followed it"),
}


class Replay:
    def __init__(
        self,
        path: str,
        options: InputOptions | None = None,
        file: FileOptions | None = None,
        monitor: Options | None = None,
        label: str | None = None,
        notify: Notify = to_standard_error,
    ) -> None:
        self._path, self._file = path, file or FileOptions()
        self._choices = Choices(options or InputOptions(), monitor or Options(), label)
        self.notes = Notes(notify)
        self.streams: dict[str, Stream] = {}
        self.done: float | None = None
        """The share of the input that has been scored, if that is known."""

    def all_channels(self) -> list[str] | None:
        """Every channel that will be scored, in the input's order, if a table's header has told them."""
        found = self.notes.understanding
        if found is None or not found.complete:
            return None
        return [name for name in found.channels if not matches(name, self._choices.monitor.covariates)]

    def steps(self) -> Iterator[list[Batch]]:
        """For each piece of input, a batch from each stream in it. `sources` gives the rows' order in the piece."""
        for number, chunk in enumerate(source.read(self._path, self._choices, self._file, self.notes)):
            if number == 0 and (found := self.notes.understanding) and found.complete:
                self._check_names(found.channels)
            step = self._score(chunk)
            self.done = chunk.done
            yield step
        yield [batch for stream in self.streams.values() if (batch := stream.finish())]
        self._close()

    def _score(self, chunk: Chunk) -> list[Batch]:
        places: dict[str, list[int]] = {}
        for place, reading in enumerate(chunk.readings):
            places.setdefault(reading.stream or DEFAULT_STREAM, []).append(place)
        step = []
        for name, own in places.items():
            if name not in self.streams:
                if len(self.streams) == MAX_STREAMS:
                    raise InputError(f"there are more than {MAX_STREAMS} streams; is --stream-column right?")
                self.streams[name] = Stream(name, self._choices.input, self._choices.monitor)
            batch = self.streams[name].feed([chunk.readings[place] for place in own])
            for position, error in batch.refused:
                if error.reason == "no_time" and all(reading.time is None for reading in chunk.readings[:100]):
                    raise InputError(f"line {chunk.lines[own[position]]}: {error}; see --time-column")
                self.notes.skip(chunk.lines[own[position]], error.reason, str(error))
            batch.sources = [own[position] for position in batch.sources]
            if batch:
                step.append(batch)
        return step

    def _check_names(self, channels: Collection[str]) -> None:
        """Told once: at the start if a table's header gives all channels, and otherwise at the end."""
        found = self.notes.understanding
        for complaint in self._choices.unmatched(channels, found.left_out if found else ()):
            self.notes.say(complaint)

    def _close(self) -> None:
        options = self._choices.monitor
        monitors = {name: stream.monitor for name, stream in self.streams.items() if stream.monitor}
        if not monitors:
            raise InputError(f"no row could be scored; {self.notes.first_cause or 'there is no number'}")
        counts: Counter[str] = sum((stream.counts for stream in self.streams.values()), Counter())
        for event, (noun, what) in _EVENTS.items():
            if counts[event]:
                self.notes.say(f"{counted(counts[event], noun)} {what}")
        if counts["repeated_time"] > 0.4 * sum(monitor.rows_seen for monitor in monitors.values()):
            self.notes.say("if those rows come from different sources, see --stream-column, --long and --interval")
        if self.all_channels() is None:
            self._check_names({name for monitor in monitors.values() for name in monitor.channels})
        if failures := sum(monitor.refit_failures for monitor in monitors.values()):
            self.notes.say(f"{counted(failures, 'refit')} failed; each time the model before it stayed in use")
        cold = {name: monitor.rows_seen for name, monitor in monitors.items() if monitor.rows_seen <= options.warmup}
        if cold:
            what = f"the input has {counted(max(cold.values()), 'row')}"
            if len(monitors) > 1:
                what = f"{listed(cold, 5)}: at most {counted(max(cold.values()), 'row')}"
            self.notes.say(f"{what}, and warm-up takes {options.warmup}, so none was scored; see --warmup")
