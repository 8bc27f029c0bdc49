"""What `score` reads, and the state that it goes on from."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from csm_stream.cli.configuration import load
from csm_stream.reading.files.notes import Chunk, Notes, to_standard_error
from csm_stream.reading.options import FileOptions
from csm_stream.reading.roles import Choices
from csm_stream.service.sources.prometheus.options import BacktestOptions, Moment, PrometheusOptions
from csm_stream.service.state.local import StateFile, holding
from csm_stream.settings import SettingError
from csm_stream.streams.replay import Replay, file_reader


class Input:
    title: str
    live = False
    """Whether rows come as they are made, so that none can wait for the end."""
    _state: StateFile | None = None

    def read(self, choices: Choices, notes: Notes) -> Iterator[Chunk]:
        raise NotImplementedError

    def hold_state(self, path: str | None, stack: ExitStack) -> StateFile | None:
        if path:
            self._state = stack.enter_context(holding(path))
            stack.enter_context(_telling_of_a_closed_pipe(path))
            if self._state.journal(0, 1):
                raise OSError(f"{path} holds rows of a `watch` that was killed; start and stop that once more")
        return self._state

    def store_state(self, replay: Replay) -> None:
        if state := self._state:
            with state.transaction():
                for name, snapshot in replay.snapshots():
                    state.put_snapshot(name, snapshot)
                state.put_answers(replay.answers)
                for name, note in self._notes().items():
                    state.put_note(name, note)

    def _notes(self) -> dict[str, Any]:
        return {}


class _File(Input):
    def __init__(self, path: str, options: FileOptions) -> None:
        self.title = "standard input" if path == "-" else os.path.basename(path)
        self.live = not os.path.isfile("/dev/stdin" if path == "-" else path)
        self._read = file_reader(path, options)

    def read(self, choices: Choices, notes: Notes) -> Iterator[Chunk]:
        return self._read(choices, notes)


class _History(Input):
    def __init__(self, options: PrometheusOptions, until: Moment | None) -> None:
        options.check()
        self.title = f"{', '.join(name for name, _ in options.query)}\nFrom {options.prometheus}"
        self._options, self._until = options, until

    def read(self, choices: Choices, notes: Notes) -> Iterator[Chunk]:
        from csm_stream.service.sources.prometheus.steps import NOTE, Steps

        since, place = self._options.since, self._state and self._state.note(NOTE)
        if not (since or place):
            raise SettingError("--prometheus needs --since TIME, as in --since 7d")
        if choices.label and choices.label not in dict(self._options.query):
            raise SettingError(f"--labels {choices.label} must be the name of a --query")
        self._steps, self._note = Steps(self._options, choices, notes.say, place, since or Moment(0, True)), NOTE
        return self._steps.backtest(self._until, notes)

    def _notes(self) -> dict[str, Any]:
        return {self._note: self._steps.state()}


def chosen_input(arguments: argparse.Namespace) -> Input:
    """A FILE beats a server that only a variable or the settings file names."""
    if arguments.file is None:
        prometheus = load(PrometheusOptions, arguments)
        if prometheus.prometheus is None:
            raise SettingError("score needs a FILE, - for standard input, or --prometheus URL")
        return _History(prometheus, load(BacktestOptions, arguments).until)
    for flag in ("prometheus", "query", "by", "step", "since", "until", "delay"):
        if getattr(arguments, flag) is not None:
            raise SettingError(f"--{flag} is for reading from Prometheus, and does not go with a FILE")
    return _File(arguments.file, load(FileOptions, arguments))


@contextmanager
def _telling_of_a_closed_pipe(path: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        to_standard_error(f"the output was closed before the end, so {path} is unchanged")
        raise
