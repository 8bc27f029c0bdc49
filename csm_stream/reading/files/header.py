"""Where a table's rows start, and what its columns are called."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from csm_stream.reading.files import levels
from csm_stream.reading.files.cells import Kind, Row, kind_of
from csm_stream.reading.files.opening import InputError
from csm_stream.reading.readings import quoted
from csm_stream.reading.roles import time_rank

_JUDGED = 100
_UNIT = re.compile(
    r"[(\[].*[)\]]|.*[°%/²³µ^].*|-*|deg.*|[kmhMu]?(?:g|m|s|l|pa|bar|v|a|w|wh|hz|n|nm|j|va|var)|[cfk]|rpm|psi|pp[mb]|db"
    r"|sec|min|h|volts?|amps?|units?|eur|usd|utc|ts|rn|avg|smp|tot|max|std|float\d*|int\d*|double|string|y+-m+-d+.*",
    re.IGNORECASE,
)


class NoRows(InputError):
    """No row of numbers was found; on a pipe, one may yet come."""


@dataclass(frozen=True)
class Header:
    names: list[str]
    """Distinct, and one for each column."""
    written: list[str]
    """The cells of the header line as they stand; empty if there is none."""
    unnamed: frozenset[int]
    width: int
    """How many cells the rows have, as a rule."""
    first_line: int
    """Of the first row of data."""
    passed_over: int
    """Lines above that row, other than the header and blank ones."""


def is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("#", "//")) and not re.match(r"#(?:[A-Z/0]+[!?]|N/?[AV]$|\d+$|#+$)", cells[0])


def named(written: list[str], width: int, first_line: int, passed_over: int = 0) -> Header:
    cleaned = [unicodedata.normalize("NFC", " ".join(cell.split())) for cell in written]
    cleaned += [""] * (width - len(cleaned))
    names, taken = [], set(cleaned)
    seen: Counter[str] = Counter()
    for position, cell in enumerate(cleaned, 1):
        name = base = cell or f"x{position}"
        seen[base] += 1
        while (seen[base] > 1 or not cell) and name in taken:
            seen[base] = max(seen[base], 2) + (name != base)
            name = f"{base}_{seen[base]}"
        taken.add(name)
        names.append(name)
    unnamed = frozenset(i for i, cell in enumerate(cleaned) if not cell)
    return Header(names, written, unnamed, width, first_line, passed_over)


def find_header(sample: list[Row], missing: frozenset[str], delimiter: str | None, line: int | None) -> Header:
    """Judged from a table's first lines, of which the later ones show what a row of data looks like.

    `line` is the header's number if the user gave it, or 0 for no header.
    """
    lines = [
        _Line(number, cells, [Kind.MISSING if c.strip().lower() in missing else kind_of(c) for c in cells[:_JUDGED]])
        for number, cells in sample
        if any(map(str.strip, cells)) and number > (line or 0)
    ]
    valued = [row for row in lines if Kind.NUMBER in row.kinds and not is_comment(row.cells)]
    if not valued:
        if not lines:
            raise NoRows("it has no rows" if line else "it is empty")
        last = f"line {lines[-1].number} is read as {', '.join(map(quoted, lines[-1].cells[:4]))}"
        raise NoRows("it has one line, and no numbers" if len(lines) == 1 else f"it has no numbers; {last}")
    body = _Body(valued[len(valued) // 2 :] if len(valued) < 8 else valued[len(valued) // 3 :])
    start = _first_row(lines, body, known=line is not None)
    first = lines[start].number
    if line is None:
        if indexed := _with_index_line(lines, start, body):
            return indexed
        above = [_uncommented(row.cells, delimiter) for row in lines[:start]]
        heading = _choose_heading(above, body.used)
        if heading and len(stack := _levels(above, heading, body.used)) > 1:
            header = named(levels.joined(stack, [], body.used), body.width, first, start - len(stack))
            # Above an index that has no name, pandas writes the names of the levels.
            return replace(header, written=stack[-1], unnamed=header.unnamed | {0})
    else:
        heading = next((_uncommented(cells, delimiter) for number, cells in sample if number == line and cells), None)
    nearest = heading or (lines[start - 1].cells if start and line is None else [])
    if heading and len(heading) in (body.used - 1, body.width - 1) and body.has_row_names(heading):
        heading = ["", *heading]
    elif delimiter == "," and 1 < len(nearest) < body.used and body.has_split_numbers():
        raise InputError(
            f"line {first} and those after it have {body.used} cells under {len(nearest)} headings. If the numbers"
            " hold commas, they need quotes or another delimiter; if there is no header, give --header-line 0"
        )
    passed_over = start - bool(heading) if line is None else start + max(line - 1, 0)
    return named(heading or [], body.width, first, passed_over)


class _Line(NamedTuple):
    number: int
    cells: list[str]
    kinds: list[Kind]


class _Body:
    """Lines that are surely data."""

    def __init__(self, lines: list[_Line]) -> None:
        self.rows = [[cell.strip() for cell in line.cells] for line in lines]
        self.width = Counter(map(len, reversed(self.rows))).most_common(1)[0][0]
        self.used = 1 + max(j for row in self.rows if len(row) <= self.width for j, cell in enumerate(row) if cell)
        self.usual: dict[int, Kind] = {}
        """The columns that hold numbers or times."""
        for column in range(min(self.width, _JUDGED)):
            found = Counter(line.kinds[column] for line in lines if column < len(line.kinds))
            del found[Kind.MISSING]
            if found and (kind := found.most_common(1)[0][0]) is not Kind.WORD:
                self.usual[column] = kind

    def compare(self, line: _Line) -> list[tuple[Kind, Kind, str]]:
        """For each column of numbers or times: what is usual, what the line has, and its cell."""
        return [(kind, line.kinds[j], line.cells[j]) for j, kind in self.usual.items() if j < len(line.kinds)]

    def fits(self, line: _Line) -> bool:
        cells = [cell for cell in self.compare(line) if cell[1] is not Kind.MISSING]
        right = sum(usual is found for usual, found, _ in cells)
        if is_comment(line.cells) or not right:
            return False
        for usual, found, cell in cells:
            if usual is Kind.TIME:  # A row whose time is garbled is a row, to be reported and not passed over.
                return found is Kind.TIME or (found is Kind.WORD and len(re.findall("[0-9]", cell)) > 3)
        words = any(found is Kind.WORD for _, found, _ in cells)
        return 2 * right >= len(cells) and not (words and Kind.TIME in self.usual.values())

    def is_heading(self, line: _Line) -> bool:
        words = {cell for _, found, cell in self.compare(line) if found is Kind.WORD}
        return len(words) == len(self.usual) > 1 and not is_comment(line.cells)

    def has_row_names(self, heading: list[str]) -> bool:
        """Whether the first column is R's row names, or a date that shares its heading with the time beside it."""
        first = [row[0] for row in self.rows]
        if self.usual.get(0) is Kind.TIME:
            return self.usual.get(1) is Kind.TIME or time_rank(heading[0]) is None
        if all(cell.isascii() and cell.isdigit() for cell in first):
            return all(int(a) < int(b) for a, b in pairwise(first))
        return 0 not in self.usual and len(set(first)) == len(first) > 1

    def has_split_numbers(self) -> bool:
        """Whether two neighbouring cells could be the halves of one number, in every row."""
        halves = re.compile(r"-?\d+,\d+|-?\d{1,3},\d{3}\.\d*")
        return all(
            any(halves.fullmatch(f"{a},{b}") for a, b in pairwise(row)) for row in self.rows if len(row) == self.width
        )


def _first_row(lines: list[_Line], body: _Body, known: bool) -> int:
    """`known` says that the header is not among the lines."""
    fits = [body.fits(line) for line in lines]
    for start, line in enumerate(lines):
        if not fits[start] or (len(line.cells) < body.width and not all(fits[start : start + 3])):
            continue
        if known:
            break
        if not start and len(lines) > 1 and _numbers_columns(line.cells, body):
            continue
        if len(line.cells) == body.width and all(usual is found for usual, found, _ in body.compare(line)):
            break
        # A first line of words and numbers, as in `depth,10,20`, names columns. A title has a header below it.
        worded = any(found is Kind.WORD for _, found, _ in body.compare(line))
        above = [other.cells for other in lines[:start]]
        titled = any(body.is_heading(other) and other.cells not in above for other in lines[start + 1 : start + 40])
        if not titled and (start or not worded):
            break
    else:
        start = next(i for i, line in enumerate(lines) if Kind.NUMBER in line.kinds and not is_comment(line.cells))
    while start > (not known) and _is_gap(lines[start - 1], body):
        start -= 1
    return start


def _with_index_line(lines: list[_Line], start: int, body: _Body) -> Header | None:
    """Two or more lines of names over one that names only the first columns. The names may look like data."""
    for at in range(max(start - 1, 2), min(start + levels.MOST_LEVELS, len(lines) - 1)):
        index = levels.index_names(lines[at].cells, body.used)
        if not index or set(lines[at].kinds[: len(index)]) != {Kind.WORD} or not body.fits(lines[at + 1]):
            continue
        stack: list[list[str]] = []
        for line in reversed(lines[max(at - levels.MOST_LEVELS, 0) : at]):
            if len(line.cells) != len(lines[at].cells) or not line.cells[len(index)].strip() or is_comment(line.cells):
                break
            stack.insert(0, line.cells)
        keys = {kind for line in lines[at - len(stack) : at] for kind in line.kinds[: len(index)]}
        timed = any(time_rank(cells[0]) is not None for cells in stack)
        named_data = at < start or any(column in body.usual for column in range(len(index)))
        if len(stack) > 1 and keys <= {Kind.WORD, Kind.MISSING} and named_data and not timed:
            names = levels.joined([cells for cells in stack if not _are_units(cells)] or stack, index, body.used)
            return replace(named(names, body.width, lines[at + 1].number, at - len(stack)), written=stack[-1])
    return None


def _levels(above: list[list[str]], heading: list[str], used: int) -> list[list[str]]:
    """The heading, and those lines beside it that it takes to tell its columns apart."""
    place = next(i for i, cells in enumerate(above) if cells is heading)
    # A line above the names puts some of them together; one that differs in every column is a title.
    titles = [i < place and len(set(cells)) == len(cells) and all(cells) for i, cells in enumerate(above)]
    usable = [
        c if c is heading or (_could_group(c) and not title) else [] for c, title in zip(above, titles, strict=True)
    ]
    return levels.needed(usable, place, used)


def _could_group(cells: list[str]) -> bool:
    settings = any(cell.strip().endswith(":") or kind_of(cell) is Kind.TIME for cell in cells[:_JUDGED])
    return not settings and not _are_units(cells)


def _are_units(cells: list[str]) -> bool:
    filled = [cell.strip() for cell in cells if cell.strip()]
    return sum(len(cell) > 1 and bool(_UNIT.fullmatch(cell)) for cell in filled) > 0.7 * len(filled)


def _is_gap(line: _Line, body: _Body) -> bool:
    """A row of data that says it has nothing, as against a rule or a line of units."""
    cells = body.compare(line)
    spelled = any(cell.strip(" -") for _, _, cell in cells)
    return spelled and all(found is Kind.MISSING for _, found, _ in cells) and not is_comment(line.cells)


def _numbers_columns(line: list[str], body: _Body) -> bool:
    """Whether whole numbers in rising order, over columns that have fractions, are names such as pandas's 0,1,2."""
    cells = [cell.strip() for cell in line[not line[0] :]]
    if len(cells) < 2 or not all(re.fullmatch("[0-9]{1,9}", cell) for cell in cells):
        return False
    rising = cells == ["0", "1"] if len(cells) == 2 else all(int(a) < int(b) for a, b in pairwise(cells))
    return rising and not any(all(map(str.isdigit, row)) for row in body.rows)


def _uncommented(cells: list[str], delimiter: str | None) -> list[str]:
    if delimiter == " " and cells[0] in ("#", "//", "%") and cells[1:]:
        return cells[1:]
    return [re.sub(r"^(?:#+|//)\s*(?=\w)", "", cells[0].strip()), *cells[1:]]


def _choose_heading(above: list[list[str]], used: int) -> list[str] | None:
    """Of the lines above the data that are wide enough, the one most like names and least like units or a title."""
    best, most = None, -math.inf
    for distance, cells in enumerate(reversed(above)):
        filled = [cell.strip() for cell in cells if cell.strip()]
        if len(cells) < used - 1 or len(filled) < max(min(used - 1, (used + 1) // 2), 1):
            continue
        if len(filled) == 1 and (used > 2 or (used == 2 and len(cells) == 1 and " " in filled[0])):
            continue
        kinds = [kind_of(cell) for cell in filled]
        merit = 2 * min(len(set(filled)), used) / used - max(len(filled) - used, 0) / len(filled)
        if Kind.TIME not in kinds and len(filled) > 1:
            merit += 2 * any(time_rank(cell) is not None for cell in filled)
        merit -= 1.5 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) / len(filled)
        merit -= 2 * (len(kinds) - kinds.count(Kind.WORD) + sum(cell.endswith(":") for cell in filled)) / len(filled)
        # Among equals, units stand below names; but a narrow table's titles are as wide as its header.
        merit += 0.01 * min(distance, 3) - 0.1 * max(distance - 3, 0) if used > 2 else -0.01 * distance
        if merit > most:
            best, most = cells, merit
    return best
