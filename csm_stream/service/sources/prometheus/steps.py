"""The queries' steps as readings, a page at a time and oldest first."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from csm_stream.reading.files.notes import Chunk, Notes, Notify
from csm_stream.reading.numbers import Numbers
from csm_stream.reading.readings import DEFAULT_STREAM, MAX_NAME_LENGTH, Reading
from csm_stream.reading.roles import Choices, Understanding, listed, printable
from csm_stream.reading.times import iso
from csm_stream.service.sources.prometheus.api import Api, QueryError, Series, TooMuch
from csm_stream.service.sources.prometheus.naming import Labels, Naming, shortened
from csm_stream.service.sources.prometheus.options import Moment, PrometheusOptions
from csm_stream.settings import SettingError

NOTE = "prometheus"
"""Under which `state` is kept in the state file."""
MOST_STEPS = 10_000
"""Prometheus refuses more than 11,000 in one query."""
_FIRST_STEPS, _PAGE_POINTS = 25, 300_000
_MOST_NOTICES = 100

_Cells = dict[int, dict[Labels, float]]
"""Of one query in one stream: the series that have a point at each step."""


class Steps:
    def __init__(self, options: PrometheusOptions, choices: Choices, say: Notify, state: Any, since: Moment) -> None:
        """With a `state` it goes on where that ends, unless `since` names a later time."""
        self._options, self._choices, self._say = options, choices, say
        self._api, self._numbers = Api(options), Numbers(choices.input.missing, None)
        self._step = round(1000 * options.step)
        self.next = since.milliseconds(time.time())
        """The first step that has not been read, in milliseconds."""
        if since.before_now:
            self.next += -self.next % self._step
        self._namings: dict[tuple[str, str], Naming] = {}
        if state:
            if state["step"] != self._step:
                raise SettingError(f"the state was made with --step {state['step'] / 1000:g}s, which cannot change")
            self.next = state["next"] if since.before_now else max(self.next, state["next"])
            self._namings = {(query, stream): Naming(query, kept) for query, stream, kept in state["names"]}
        self._page, self._longest_page = _FIRST_STEPS, MOST_STEPS
        self._series_at_end: int | None = None
        self._said: set[str] = set()
        self._answered: set[str] = set()

    def state(self) -> Any:
        names = [[*key, naming.state()] for key, naming in self._namings.items()]
        return {"step": self._step, "next": self.next, "names": names}

    def newest(self) -> int:
        """The latest time at which values are final."""
        return round(1000 * (time.time() - self._options.delay))

    def page(self, until: int) -> list[Reading]:
        """Some steps from `next`, which is no later than `until`. A failure leaves everything as it was."""
        while True:
            steps = range(self.next, until + 1, self._step)[: self._page]
            try:
                answers = {name: self._query(name, query, steps) for name, query in self._options.query}
                break
            except TooMuch:
                if len(steps) == 1:
                    raise
                self._page = self._longest_page = len(steps) // 2
        remaining = range(steps[-1], until + 1, self._step)
        if self._series_at_end is None and len(remaining) > 1:
            # A history may start empty, and a page sized by that could not hold what comes later.
            self._series_at_end = sum(len(self._query(*query, remaining[-1:])) for query in self._options.query)
        series = max(sum(map(len, answers.values())), self._series_at_end or 1)
        self._page = max(min(_PAGE_POINTS // series, 4 * self._page, self._longest_page), 1)
        self.next = steps[-1] + self._step
        return self._readings(answers)

    def complain_of_empty_queries(self) -> None:
        for name, _ in self._options.query:
            if name not in self._answered:
                self._say_once(f"query {name!r} has given no series")

    def _query(self, name: str, query: str, steps: range) -> list[Series]:
        answer, warnings = self._api.query_range(name, query, steps)
        for warning in warnings:
            self._say_once(f"query {name!r}: the server warns: {printable(warning[:500])}")
        if any(moment not in steps for series in answer for moment, _ in series.points):
            raise QueryError(f"the server moved the steps of query {name!r}; give a --since on a multiple of --step")
        return answer

    def _readings(self, answers: dict[str, list[Series]]) -> list[Reading]:
        rows: dict[tuple[int, str], dict[str, float]] = defaultdict(dict)
        for query, answer in answers.items():
            for stream, cells in self._by_stream(query, answer).items():
                naming = self._namings.setdefault((query, stream), Naming(query))
                present: list[Labels] = []
                for moment in sorted(cells):
                    if list(cells[moment]) != present:
                        present = list(cells[moment])
                        names = naming.of(present)
                    rows[moment, stream].update(zip(names, cells[moment].values(), strict=True))
        readings, shapes = [], {}
        for (moment, stream), row in sorted(rows.items()):
            label = row.pop(self._choices.label, 0) if self._choices.label else 0
            if (shape := tuple(row)) not in shapes:
                shapes[shape] = tuple(name for name in shape if not self._choices.exclusion(name))
            if kept := shapes[shape]:
                values = self._numbers.without_sentinels([row[name] for name in kept])
                readings.append(Reading(stream, 1000 * moment, kept, values, (), abs(label) > 0))
        return readings

    def _by_stream(self, query: str, answer: list[Series]) -> dict[str, _Cells]:
        found: dict[str, _Cells] = defaultdict(lambda: defaultdict(dict))
        by = self._options.by
        for series in answer:
            self._answered.add(query)
            if lacking := [label for label in by if label not in series.labels]:
                has = listed(sorted(series.labels.keys() - {"__name__"})) or "none"
                self._say_once(f"query {query!r} has series without the label {lacking[0]!r} (--by); they have {has}")
            parts = [series.labels.get(label, "") for label in by]
            stream = "/".join(parts) if any(parts) else DEFAULT_STREAM
            cells = found[shortened(stream, stream) if len(stream) > MAX_NAME_LENGTH else stream]
            labels = tuple(sorted(series.labels.items()))
            for moment, value in series.points:
                cells[moment][labels] = value
        return found

    def _say_once(self, line: str) -> None:
        if line not in self._said and len(self._said) < _MOST_NOTICES:
            self._said.add(line)
            self._say(line)

    def backtest(self, until: Moment | None, notes: Notes) -> Iterator[Chunk]:
        """All steps up to `until`, as a file's reader would give them."""
        now, first, count = time.time(), self.next, 0
        # Past the present, a server repeats each series' last value.
        last = min(until.milliseconds(now), round(1000 * now)) if until else self.newest()
        while self.next <= last:
            if readings := self.page(last):
                if not count:
                    notes.understood(self.understanding(readings))
                lines = list(range(count + 1, count + len(readings) + 1))
                count += len(readings)
                yield Chunk(readings, lines, min((self.next - first) / (last - first + 1), 1))
        if count:
            self.complain_of_empty_queries()
        elif first > last:
            notes.first_cause = f"the range would start at {iso(1000 * first)}, after its end at {iso(1000 * last)}"
        else:
            notes.first_cause = f"the queries gave no series from {iso(1000 * first)} to {iso(1000 * last)}"

    def understanding(self, readings: list[Reading]) -> Understanding:
        channels = list(dict.fromkeys(name for reading in readings for name in reading.names))
        return Understanding(
            f"range queries of {self._options.prometheus}",
            f"a step of {self._options.step:g} s from {iso(readings[0].time or 0)}",
            channels,
            listed(self._options.by) or None,
        )
