"""What each column of a table holds, from a survey of its cells."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from csm_stream.formats.files.cells import Kind, kind_of
from csm_stream.formats.files.dates import DateOrder
from csm_stream.formats.files.opening import InputError
from csm_stream.formats.numbers import TRUTH, Numbers, parse_number
from csm_stream.formats.readings import quoted

SAMPLE = 2000
"""Rows that the survey of a column always sees. It goes on from there only while a question is open."""
_FEW = 20
_COUNTER_NAME = re.compile(
    r"#|n[or]?\.?|n°|id|idx|index|(?:row|record|rec|line|sample|scan|seq|sequence|obs)[ _.]?(?:id|no|nr|num|number|#)?\.?"
    r"|unnamed: ?\d+|\.\.\.1|x|__index_level_\d+__",
    re.IGNORECASE,
)


def plain_numbers(cells: Sequence[str]) -> list[float] | None:
    """The cells' values if Python reads every one as it stands, which is the usual and quick case."""
    try:
        return None if "_" in "".join(cells) else list(map(float, cells))
    except ValueError:
        return None


class Column:
    def __init__(self, name: str, unnamed: bool, numbers: Numbers) -> None:
        self.name, self.unnamed = name, unnamed
        self.sample: list[str] = []
        self.kinds: Counter[Kind] = Counter()
        self.dates = DateOrder()
        self.marks: Counter[str] = Counter()
        """Cells that are numbers under one decimal mark only."""
        self.doubtful: str | None = None
        """A cell that is one number under a decimal point and another under a comma."""
        self._numbers = numbers
        self._words: set[str] = set()

    def add(self, cells: Sequence[str]) -> None:
        self.sample += [cell.strip() for cell in cells[: SAMPLE - len(self.sample)]]
        if self.marks["point"] > _FEW and plain_numbers(cells) is not None:
            self.kinds[Kind.NUMBER] += len(cells)
            return
        for start in range(0, len(cells), 50):
            self._add_slowly(cells[start : start + 50])

    def _add_slowly(self, cells: Sequence[str]) -> None:
        if (self.marks["point"] > _FEW or "." not in "".join(cells)) and plain_numbers(cells) is not None:
            self.kinds[Kind.NUMBER] += len(cells)
            return
        if self.kinds[Kind.TIME] > 5 * _FEW and self.holds is Kind.TIME:
            self.dates.add(cells)
            return
        for cell, count in Counter(cells).items():
            kind = Kind.MISSING if self._numbers.is_missing(cell) else kind_of(cell)
            self.kinds[kind] += count
            if kind is Kind.WORD and len(self._words) < _FEW:
                self._words.add(cell.strip().lower())
            elif kind is Kind.NUMBER:
                point, comma = parse_number(cell, "point"), parse_number(cell, "comma")
                if point is None or comma is None:
                    self.marks["comma" if point is None else "point"] += count
                elif point != comma:
                    self.doubtful = self.doubtful or cell.strip()
        if self.kinds[Kind.TIME]:
            self.dates.add(cells)

    @property
    def holds(self) -> Kind:
        numbers, times, words = (self.kinds[kind] for kind in (Kind.NUMBER, Kind.TIME, Kind.WORD))
        if times > max(numbers, words):
            return Kind.TIME
        # A sensor that says `Offline` most of the time is still a sensor; notes and codes come in many forms.
        if words > numbers and (len(self._words) > 3 or numbers < words / 20):
            return Kind.WORD
        return Kind.NUMBER if numbers else Kind.MISSING

    @property
    def is_truth(self) -> bool:
        return self.holds is Kind.WORD and self._words <= TRUTH.keys()

    @property
    def is_open(self) -> bool:
        """Whether more rows could change what is made of it."""
        if len(self.sample) < SAMPLE or not self.dates.settled:
            return True
        if self.holds is Kind.WORD:
            return len(self._words) <= 3
        return self.holds is Kind.MISSING or (self.doubtful is not None and not self.marks.total())

    def is_counter(self, whole: bool) -> bool:
        """`whole` says that the sample is all there is, and not the first row or two of a pipe."""
        cells = [cell for cell in self.sample if cell]
        values = (
            [parse_number(cell, "point") for cell in cells] if plain_numbers(cells) is None else plain_numbers(cells)
        )
        numbers = [value for value in values or () if value is not None]
        if not numbers or not all(number.is_integer() for number in numbers):
            return False
        steps = Counter(b - a for a, b in pairwise(numbers))
        if steps.total() >= (2 if whole else _FEW) and max(steps[1], steps[-1]) >= 0.95 * steps.total():
            return True
        rising, falling = (sum(n for step, n in steps.items() if step * sign >= 0) for sign in (1, -1))
        by_name = self.name == "x1" if self.unnamed else _COUNTER_NAME.fullmatch(self.name) and self.name != "x"
        if self.unnamed and steps.total() < _FEW:
            return False
        return bool(by_name) and max(rising, falling) >= 0.95 * steps.total() and (not self.unnamed or not steps[0])

    def decimal(self, table: Counter[str], delimiter: str | None) -> str | None:
        """The mark that this column shows, or else the one that the rest of the table does."""
        for marks in (self.marks, table):
            if marks.total():
                return marks.most_common(1)[0][0]
        if self.doubtful is None:
            return None
        # 1.234 beside 987 may well be a thousand and more; without such company it is what it seems.
        mixed = any(re.fullmatch(r"-?[1-9]\d\d", cell) for cell in self.sample)
        if "." in self.doubtful and (delimiter in (",", None) or not mixed):
            return "point"
        if "," in self.doubtful and delimiter == (";" if not mixed else ","):
            return "comma" if delimiter == ";" else "point"
        point, comma = parse_number(self.doubtful, "point"), parse_number(self.doubtful, "comma")
        raise InputError(
            f"{quoted(self.doubtful)} in column {quoted(self.name)} may be {point:g} or {comma:g};"
            " give --decimal point or comma"
        )
