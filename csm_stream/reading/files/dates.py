"""Day first or month first, decided over a whole column."""

from __future__ import annotations

import re
from collections.abc import Iterable
from datetime import date

from csm_stream.reading.files.opening import InputError
from csm_stream.reading.readings import quoted
from csm_stream.reading.times import ORDERS, AmbiguousDate, calendar_day, with_dashes

_SHORT_DATE = re.compile(r"\s*(?:\d\d?:[\d:]+ )?(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)(?!\d)(.*)", re.ASCII)


class DateOrder:
    """Tries each order on every date, and adds up how far the calendar jumps under it."""

    def __init__(self) -> None:
        self.example: str | None = None
        self._failures = dict.fromkeys(ORDERS, 0)
        self._travel = dict.fromkeys(ORDERS, 0)
        self._last: dict[str, date] = {}
        self._against: dict[str, str] = {}
        self._previous: tuple[str, ...] = ()
        self._dates = 0
        self._dotted = self._within_day = False
        self._clock = ""

    def add(self, cells: Iterable[str]) -> None:
        for cell in cells:
            if not (found := _SHORT_DATE.match(with_dashes(cell.strip()))):
                continue
            clock, self._clock = self._clock, found[5]
            if (parts := found.group(1, 3, 4)) == self._previous:
                self._within_day |= clock != found[5]
                continue
            self._previous, self.example, self._dotted = parts, self.example or cell.strip(), found[2] == "."
            self._dates += 1
            days = {}
            for order in ORDERS:
                try:
                    days[order] = calendar_day(int(parts[0]), int(parts[1]), int(parts[2]), order).date()
                except ValueError:
                    continue
            for order in ORDERS if days else ():
                if order in days:
                    self._travel[order] += abs((days[order] - self._last.get(order, days[order])).days)
                    self._last[order] = days[order]
                else:
                    self._failures[order] += 1
                    self._against.setdefault(order, cell.strip())

    @property
    def settled(self) -> bool:
        return self.example is None or len(self._possible()) < 2

    def _possible(self) -> list[str]:
        return [order for order in ORDERS if not self._failures[order]]

    def decide(self, clock_beside: bool = False) -> str | None:
        """None if no date needs an order. `clock_beside` says that another column has the time of day."""
        if self.example is None:
            return None
        possible = self._possible()
        if not possible:
            examples = " and ".join(quoted(self._against[order]) for order in ORDERS[:2])
            raise InputError(
                f"the dates {examples} are in different orders; give --time-format day-first or month-first"
            )
        least = min(possible, key=self._travel.__getitem__)
        others = [self._travel[order] for order in possible if order != least]
        # With several rows a day, the next date is the next day, and not the same day of the next month.
        dense = self._within_day or clock_beside or (least == "year-first" and self._dates > 31)
        if not others or (dense and 0 < 10 * self._travel[least] < min(others)):
            return least
        if least == "year-first" and self._travel[least] and 10 * self._travel[least] < min(others):
            raise InputError(f"{AmbiguousDate(self.example)} or year-first")
        usual = [order for order in possible if order != "year-first"]
        if len(usual) == 1 or self._dotted:
            return usual[0]
        raise InputError(str(AmbiguousDate(self.example)))
