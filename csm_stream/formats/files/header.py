"""Where a table's rows start, and what its columns are called."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from csm_stream.formats.files.cells import Kind, Row, kind_of
from csm_stream.formats.files.opening import InputError
from csm_stream.formats.roles import time_rank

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
    return Header(names, written, frozenset(i for i, cell in enumerate(cleaned) if not cell), first_line, passed_over)


def find_header(sample: list[Row], missing: frozenset[str]) -> Header:
    """Judged from a table's first lines: the later ones show what a row of data looks like."""
    rows = [(number, cells) for number, cells in sample if any(map(str.strip, cells))]
    kinds = [
        [Kind.MISSING if cell.strip().lower() in missing else kind_of(cell) for cell in cells[:200]]
        for _, cells in rows
    ]
    valued = [i for i, row in enumerate(kinds) if Kind.NUMBER in row and not is_comment(rows[i][1])]
    if not valued:
        raise NoRows("it has no numbers" if rows else "it is empty")
    body = valued[len(valued) // 2 :] if len(valued) < 8 else valued[len(valued) // 3 :]
    width = Counter(len(rows[i][1]) for i in reversed(body)).most_common(1)[0][0]
    usual = _usual_kinds([kinds[i] for i in body])
    fits = [not is_comment(cells) and _fits(row, usual) for (_, cells), row in zip(rows, kinds, strict=True)]
    start = next((i for i in range(len(rows)) if _starts(i, rows, kinds, fits, usual, width)), body[0])
    if start + 1 < len(rows) and _numbers_columns(rows[start][1], rows[start + 1][1]) and not start:
        start += 1
    while start > 1 and not is_comment(rows[start - 1][1]) and _is_gap(rows[start - 1][1], kinds[start - 1], usual):
        start -= 1
    used = (
        max(max(j for j, cell in enumerate(rows[i][1]) if cell.strip()) for i in body if len(rows[i][1]) <= width) + 1
    )
    heading = _choose_heading([_uncommented(cells) for _, cells in rows[:start]], usual, used)
    if heading is None:
        return named([], width, rows[start][0], start)
    if len(heading) == used - 1 or (len(heading) == width - 1 and _has_row_names([rows[i][1] for i in body])):
        heading = ["", *heading] if _has_row_names([rows[i][1] for i in body]) else heading
    return named(heading, max(width, len(heading)), rows[start][0], start - 1)


def _usual_kinds(body: list[list[Kind]]) -> dict[int, Kind]:
    """The columns that hold numbers or times."""
    usual = {}
    for column in range(max(map(len, body))):
        found = Counter(row[column] for row in body if column < len(row) and row[column] is not Kind.MISSING)
        if found and (kind := found.most_common(1)[0][0]) is not Kind.WORD:
            usual[column] = kind
    return usual


def _fits(row: list[Kind], usual: dict[int, Kind]) -> bool:
    pairs = [(kind, row[column]) for column, kind in usual.items() if column < len(row)]
    times = [found for kind, found in pairs if kind is Kind.TIME and found is not Kind.MISSING]
    if times:
        return times[0] is Kind.TIME
    right = sum(kind is found for kind, found in pairs)
    return right > 0 and right >= sum(found is not Kind.MISSING for _, found in pairs) - right


def _starts(
    i: int, rows: list[Row], kinds: list[list[Kind]], fits: list[bool], usual: dict[int, Kind], width: int
) -> bool:
    """A title can look like a row, but then a header follows it."""
    if not fits[i] or (len(rows[i][1]) < width and not all(fits[i : i + 3])):
        return False
    if len(rows[i][1]) == width and all(kinds[i][j] is kind for j, kind in usual.items() if j < len(kinds[i])):
        return True
    if not i and Kind.WORD in (kinds[0][j] for j in usual if j < len(kinds[0])):
        return False  # A first line of words and numbers names columns, as in `depth,10,20`.
    later = (
        row for row, (_, cells) in zip(kinds[i + 1 : i + 30], rows[i + 1 :], strict=False) if not is_comment(cells)
    )
    above = any(row.count(Kind.WORD) >= len(usual) > 1 for row in kinds[:i])
    return above or not any(all(j < len(row) and row[j] is Kind.WORD for j in usual) for row in later)


def _is_gap(cells: list[str], row: list[Kind], usual: dict[int, Kind]) -> bool:
    """A row of data with nothing in it, as against a rule or a line of units."""
    return all(row[j] is Kind.MISSING for j in usual if j < len(row)) and any(
        cells[j].strip(" -") for j in usual if j < len(row)
    )


def _numbers_columns(first: list[str], second: list[str]) -> bool:
    """Whether a line is the 0,1,2 that pandas gives to columns without names."""
    cells = [cell.strip() for cell in first[not first[0] :]]
    return len(cells) > 1 and cells == [str(i) for i in range(len(cells))] and not all(map(str.isdigit, second))


def _uncommented(cells: list[str]) -> list[str]:
    first = cells[0].strip()
    return [re.sub(r"^(?:#+|//)\s*(?=\w)", "", first), *cells[1:]]


def _has_row_names(body: list[list[str]]) -> bool:
    """Whether the first column is R's row names, or a date that shares its heading with the time beside it."""
    first = [cells[0].strip() for cells in body]
    if all(kind_of(cell) is Kind.TIME for cell in first):
        return True
    return len(set(first)) == len(first) and all(cell.isdigit() or kind_of(cell) is Kind.WORD for cell in first)


def _choose_heading(above: list[list[str]], usual: dict[int, Kind], used: int) -> list[str] | None:
    """Of the lines above the data that are wide enough, the one most like names and least like units or a title."""
    best, most = None, -10.0
    for distance, cells in enumerate(reversed(above)):
        if cells[0] == "#" and len(cells) == used + 1 and not usual.keys().isdisjoint(range(used)):
            cells = cells[1:]  # A commented header in a table parted by spaces.
        filled = [cell.strip() for cell in cells if cell.strip()]
        if len(cells) < used - 1 or len(filled) < min(used - 1, (used + 1) // 2) or (len(filled) == 1 and used > 2):
            continue
        if len(filled) == 1 and used == 2 and len(cells) == 1 and " " in filled[0]:
            continue
        merit = 2 * min(len(set(filled)), used) / used - max(len(filled) - used, 0) / len(filled)
        merit += 2 * any(time_rank(cell) is not None for cell in filled if len(filled) > 1)
        merit -= 1.5 * sum(bool(_UNIT.fullmatch(cell)) for cell in filled) / len(filled)
        merit -= 2 * sum(cell.endswith(":") or kind_of(cell) is not Kind.WORD for cell in filled) / len(filled)
        # Among equals, units stand below names; but a narrow table's titles are as wide as its header.
        merit += 0.01 * min(distance, 3) - 0.05 * max(distance - 3, 0) if used > 2 else -0.01 * distance
        if merit > most:
            best, most = cells, merit
    return best
