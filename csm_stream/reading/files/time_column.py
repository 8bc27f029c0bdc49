"""Which columns of a table give a row's time, and how they are written."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

from csm_stream.reading.files.cells import Kind
from csm_stream.reading.files.columns import Column
from csm_stream.reading.files.opening import InputError
from csm_stream.reading.readings import quoted
from csm_stream.reading.roles import Choices, time_rank
from csm_stream.reading.times import CLOCK, ORDERS, Times, epoch_unit, is_compact, with_dashes, zone_in_heading

_HOUR = ("hour", "hh")
_CALENDAR = (
    ("year", "yr", "yyyy", "yy"),
    ("month", "mo", "mm"),
    ("day", "dy", "dd"),
    (*_HOUR, "hr"),
    ("minute", "mi", "mm", "mn"),
    ("second", "sec", "ss"),
)
_DAY = 86_400_000_000
_LOOSE_NAME = re.compile(r"time|date|stamp|epoch|_at$|^t$|^t ?[(\[_]m?s\b", re.IGNORECASE)
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}


@dataclass
class TimeColumn:
    places: list[int]
    times: Times
    description: str
    clock_digits: int = 0
    """For a time of day without colons, how many digits it has in full: 4 for 930, which is 09:30."""

    daily: bool = False
    """Whether there are only times of day, which start again at midnight."""

    def read(self, text: str, recent: list[int]) -> int:
        """`recent` holds the stream's last two times, which tell the day, or the hour that comes twice in autumn."""
        time = self.times.read(text, recent)
        if self.daily and recent:
            time += _DAY * round((recent[-1] - time) / _DAY)
        recent[:] = *recent[-1:], time
        return time

    def texts(self, columns: Sequence[Sequence[str]] | Mapping[int, Sequence[str]]) -> Sequence[str]:
        parts = [columns[place] for place in self.places]
        if len(parts) == 1:
            return parts[0]
        return [self._joined([cell.strip() for cell in cells]) for cells in zip(*parts, strict=True)]

    def _joined(self, cells: list[str]) -> str:
        if len(cells) > 2:
            return f"{'-'.join(cells[:3])} {':'.join(cells[3:])}" if any(cells) else ""
        day, clock = cells
        if self.clock_digits and clock.isdigit():
            clock = ":".join(re.findall("..", clock.zfill(self.clock_digits)))
        day = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", day)
        return f"{re.sub('[ T]00:00:00$', '', day)} {clock}".strip()


def find_time(columns: list[Column], free: list[int], choices: Choices) -> list[int]:
    """Among the `free` columns: one with a usual name, a date beside a time of day, or whatever holds times."""
    free = [i for i in free if not choices.insists_on(columns[i].name)]
    found = [i for i in free if holds_times(columns[i], i)]
    found.sort(key=lambda i: (time_rank(columns[i].name) is None, time_rank(columns[i].name) or 0, i))
    clocks = sorted((i for i in free if _is_clock(columns[i])), key=lambda i: ":" not in "".join(_filled(columns[i])))
    days = [i for i in found if i not in clocks and _is_day(columns[i])]
    whole = [i for i in found if i not in clocks and i not in days and not _is_elapsed(columns[i])]
    if whole and (time_rank(columns[whole[0]].name) is not None or not days):
        return whole[:1]
    if days:
        return days[:1] + clocks[:1]
    calendar: list[int] = []
    for names in _CALENDAR:
        if not (places := [i for i in free if columns[i].name.lower() in names and i not in calendar]):
            break
        calendar.append(places[0])
    return calendar if len(calendar) >= 3 else found[:1]


def holds_times(column: Column, place: int) -> bool:
    if column.holds is Kind.TIME:
        return True
    usual = time_rank(column.name) is not None
    if column.holds is not Kind.NUMBER:
        # Under a usual name, text with digits is a time in a form that must be asked about, not dropped.
        return usual and column.holds is Kind.WORD and any(re.search(r"\d\D+\d", cell) for cell in column.sample[:20])
    if not usual and not any(len(cell) >= 8 and cell[:8].isdigit() for cell in column.sample[:20]):
        return False
    values = column.values()
    steps = [b - a for a, b in pairwise(values)]
    ordered = max(sum(step >= 0 for step in steps), sum(step <= 0 for step in steps)) >= 0.9 * len(steps)
    dated = bool(values) and all(_is_date(value) for value in values[:50])
    if usual:
        return ordered or dated
    if not ordered or not dated:
        return False
    spelled = len(set(values)) > 5 and all(is_compact(f"{value:.0f}") for value in values)
    return spelled or bool(_LOOSE_NAME.search(column.name)) or (column.unnamed and (not place or values[0] > 1e12))


def _is_date(value: float) -> bool:
    seconds = value / {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}[epoch_unit(value)]
    return 3e8 < seconds < 4.2e9 or is_compact(f"{value:.0f}")


def _is_elapsed(column: Column) -> bool:
    return column.holds is Kind.NUMBER and not all(map(_is_date, column.values()[:50])) and not _is_serial(column)


def _is_serial(column: Column) -> bool:
    """Whether the numbers could be a spreadsheet's days, from 1954 to 2064."""
    return column.holds is Kind.NUMBER and all(20_000 < value < 60_000 for value in column.values())


def _filled(column: Column) -> list[str]:
    return [cell for cell in column.sample[:200] if re.search(r"\d", cell)]


def _is_day(column: Column) -> bool:
    cells = [with_dashes(cell) for cell in _filled(column)]
    if column.holds is Kind.NUMBER:
        return all(len(cell) == 8 and is_compact(cell) for cell in cells)
    return not any(re.search(r"\d:\d|\dT\d|\d \d+[.h]\d", cell.removesuffix("00:00:00")) for cell in cells)


def _is_clock(column: Column) -> bool:
    by_name = time_rank(column.name) is not None or column.name.lower() in _HOUR
    cells = _filled(column) if by_name or column.holds is not Kind.NUMBER else []
    if re.search("dat", column.name, re.IGNORECASE) and not all(":" in cell[:3] for cell in cells):
        return False
    good = sum(
        bool(CLOCK.fullmatch(cell) and (":" in cell or (by_name and not re.fullmatch(r"\d\.\d+|\d+\.\d", cell))))
        or (by_name and bool(re.fullmatch(r"(?:[01]?\d|2[0-4])(?:[0-5]\d){1,2}", cell)))
        for cell in cells
    )
    return good > 0.9 * len(cells)


def describe_time(columns: list[Column], places: list[int], choices: Choices) -> TimeColumn:
    first, last = columns[places[0]], columns[places[-1]]
    form, how = choices.input.time_format, None
    if form is None and len(places) > 2:
        form = "year-first"
    elif form is None and len(places) == 1 and first.holds is Kind.NUMBER:
        form, how = _numeric_form(first)
    elif form is None:
        form = _stated_order(first.name) or first.dates.decide(clock_beside=len(places) == 2)
    zone = zone_in_heading(" ".join(columns[place].name for place in places), choices.monitor.timezone)
    details = [how or form, f"in {zone or choices.monitor.timezone} unless it names a zone"]
    if first.holds is Kind.NUMBER and len(places) == 1 and how and "since" in how:
        details.pop()
    daily = len(places) == 1 and first.holds is Kind.TIME and all(map(CLOCK.fullmatch, _filled(first)))
    if daily and not how and not form:
        details[0] = "times of day, counted from 1970-01-01"
    names = " and ".join(quoted(columns[place].name) for place in places)
    longest = max((len(cell) for cell in last.sample if cell.isdigit()), default=0) if len(places) == 2 else 0
    return TimeColumn(
        places,
        Times(form, zone or choices.monitor.timezone),
        f"{names} ({', '.join(filter(None, details))})",
        longest + longest % 2,
        daily,
    )


def _stated_order(heading: str) -> str | None:
    """From a heading such as `Date (MM/DD/YYYY)`."""
    found = re.search(r"\b(?:(dd?\Wmm?\Wyy)|(mm?\Wdd?\Wyy)|(yy\Wmm\Wdd))", heading, re.IGNORECASE)
    return ORDERS[found.lastindex - 1] if found and found.lastindex else None


def _numeric_form(column: Column) -> tuple[str | None, str]:
    values = column.values()
    if values and all(is_compact(f"{value:.0f}") for value in values):
        return "%Y%m%d%H" if 1e9 <= values[0] < 1e10 else None, "year, month and day in digits"
    if values and _is_date(values[0]):
        return None, f"{_UNIT_NAMES[epoch_unit(values[0])]} since 1970"
    dated = re.search("dat|year", column.name, re.IGNORECASE)
    if dated and all(value.is_integer() and 1500 < value < 2500 for value in values):
        return "%Y", "years"
    if dated and all(is_compact(f"{value:.0f}01") and value < 1e6 for value in values):
        return "%Y%m", "years and months"
    stated = re.search(r"(?:[\W_]|(?<=[a-z])(?=[A-Z]))([mun]?s|Ms)\W*$", column.name)
    if not stated and values and _is_serial(column):
        if not dated:
            raise InputError(
                f"{quoted(column.sample[0])} in column {quoted(column.name)} may be a spreadsheet's date or seconds;"
                " give --time-format excel or s"
            )
        return "excel", "a spreadsheet's day numbers"
    unit = stated[1].lower() if stated else "s"
    return unit, f"taken as {_UNIT_NAMES[unit]} since 1970; see --time-format"
