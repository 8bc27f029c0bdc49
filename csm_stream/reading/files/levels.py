"""A header of several lines, as pandas and spreadsheets with merged cells write one, joined to one name a column."""

from __future__ import annotations

import re

from csm_stream.reading.roles import time_rank

MOST_LEVELS = 6
_PLACEHOLDER = re.compile(r"Unnamed: \d+_level_\d+")


def index_names(cells: list[str], used: int) -> list[str]:
    """The cells of a line that fills only the first of `used` columns, as the one that names pandas's index does."""
    filled = [cell.strip() for cell in cells if cell.strip()]
    leads = all(map(str.strip, cells[: len(filled)]))
    return filled if leads and len(cells) >= used > len(filled) else []


def joined(levels: list[list[str]], index: list[str], used: int) -> list[str]:
    """Names such as `web.latency`. A level that says the same of every column is left out."""
    rows = [[_text(cell) for cell in (*level, *[""] * used)][len(index) : used] for level in levels]
    rows = [*map(_unmerged, rows[:-1]), rows[-1]]
    rows = [row for row in rows if len(set(row)) > 1] or rows
    return index + [_name(parts) for parts in zip(*rows, strict=True)]


def needed(lines: list[list[str]], heading: int, used: int) -> list[list[str]]:
    """The line `heading`, with the fewest of its neighbours that make all names differ; alone, if none do."""
    for count in range(1, MOST_LEVELS + 1):
        for first in range(max(heading - count + 1, 0), min(heading, len(lines) - count) + 1):
            levels = lines[first : first + count]
            if all(len(level) >= used - 1 for level in levels) and _differ(joined(levels, [], used)):
                return levels
    return [lines[heading]]


def _unmerged(cells: list[str]) -> list[str]:
    """A merged cell is written once, above the first of its columns."""
    last = ""
    return [last := cell or last for cell in cells]


def _differ(names: list[str]) -> bool:
    filled = [name for name in names if name]
    return len(set(filled)) == len(filled)


def _text(cell: str) -> str:
    return "" if _PLACEHOLDER.fullmatch(cell.strip()) else cell.strip()


def _name(parts: tuple[str, ...]) -> str:
    if parts[-1] and time_rank(parts[-1]) is not None:
        return parts[-1]
    return ".".join(dict.fromkeys(filter(None, parts)))
