"""The parts of the live page that are made anew at each refresh. Every name goes through `_text`."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Sequence
from urllib.parse import urlencode

import numpy as np
from numpy.typing import NDArray

from csm_stream.monitor.scores import Alert
from csm_stream.monitor.wording import findings
from csm_stream.reading.files.notes import counted
from csm_stream.reading.roles import printable
from csm_stream.service.web.board import Card

MOST_LISTED = 100
_MOST_NAMES = 3
_WEIGHTS = {"spike": 1, "missing": 2, "noise": 2, "stuck": 3, "shift": 4}
_SILENT_WEIGHT = 5
_BARS, _BAR_HEIGHT = 60, 24


def _text(name: str) -> str:
    return f"<bdi>{html.escape(printable(name))}</bdi>"


def _ago(seconds: float) -> str:
    for size, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds // size:.0f} {unit}"
    return f"{max(seconds, 0):.0f} s"


def _chip(kind: str, word: str | None = None) -> str:
    return f'<span class="kind" style="--kind: var(--{kind})">{word or kind}</span>'


def _names(channels: Sequence[str]) -> str:
    more = f" and {len(channels) - _MOST_NAMES} more" if channels[_MOST_NAMES:] else ""
    return ", ".join(f"<b>{_text(name)}</b>" for name in channels[:_MOST_NAMES]) + more


def _blame(alert: Alert, rows: int) -> str:
    observed, expected = (*alert.observed, None)[0], (*alert.expected, None)[0]
    notes = [f"for {counted(rows - alert.opened_at, 'row')}"]
    if observed is not None and expected is not None and alert.kind in ("spike", "shift"):
        gap = abs(observed - expected) / (abs(observed) or 1)
        digits = min(max(4, 2 - math.floor(math.log10(gap))), 12) if 0 < gap < 1 else 4
        read, due = (np.format_float_positional(x, digits, False, False, "-") for x in (observed, expected))
        notes.append(f"read {read} where {due} was expected" if len(read + due) < 40 else "far off the scale")
    return f'{_chip(alert.kind)} {_names(alert.channels)} <span class="hint">{", ".join(notes)}</span>'


def _troubles(card: Card, now: float) -> list[str]:
    """What is open now, the gravest first."""
    lines = [f'{_chip("silent")} <span class="hint">no row for {_ago(now - card.last_row_at)}</span>'] * card.silent
    lines += [_blame(alert, card.rows or 0) for alert in sorted(card.open, key=lambda a: -_WEIGHTS.get(a.kind, 1))]
    return lines


def _state(card: Card, now: float) -> str:
    lines = _troubles(card, now)
    if card.paused:
        channels = [name for name in card.paused if name is not None]
        lines.append(f"{_chip('muted', 'paused')} {'' if None in card.paused else _names(channels)}")
    if not lines:
        word = "stored" if card.rows is None else "warming up" if card.warming else "none"
        lines = [f'<span class="hint">{word}</span>']
    return "".join(f"<p>{line}</p>" for line in lines[:8])


def _gravity(card: Card) -> tuple[float, float]:
    weight = _SILENT_WEIGHT * card.silent + sum(_WEIGHTS.get(alert.kind, 1) for alert in card.open)
    return weight, card.last_alert_at


def _bars(chances: NDArray[np.float64]) -> str:
    """The highest probability in each of some stretches of rows, with the newest at the right."""
    if not len(chances):
        return ""
    each = -(-len(chances) // _BARS)
    padded = np.pad(np.nan_to_num(chances), (_BARS * each - len(chances), 0)).reshape(_BARS, each)
    heights = 1 + (_BAR_HEIGHT - 1) * padded.max(axis=1)
    path = "".join(f"M{3 * k + 1} {_BAR_HEIGHT}v-{height:.0f}" for k, height in enumerate(heights.tolist()))
    size = f'width="{3 * _BARS}" height="{_BAR_HEIGHT}"'
    return f'<svg {size} role="img" aria-label="Recent outliers"><path d="{path}"/></svg>'


def _line(card: Card, chances: NDArray[np.float64], now: float) -> str:
    link = html.escape(f"stream?{urlencode({'name': card.name})}")
    last = ""
    if alert := card.last_alert:
        when = f'<span class="hint">{_ago(now - card.last_alert_at)} ago</span>'
        last = f"{_chip(alert.kind)} {_names(alert.channels[:1])} {when}"
    understood = _text("; ".join(findings(card.understood))) if card.understood else ""
    return (
        f'<tr><td class="name"><a href="{link}">{_text(card.name)}</a><small>{understood}</small></td>'
        f'<td class="state">{_state(card, now)}</td><td>{last}</td><td>{_bars(chances)}</td>'
        f'<td class="number">{"" if card.rows is None else f"{card.rows:,}"}</td>'
        f'<td class="number">{_ago(now - card.last_row_at)} ago</td></tr>'
    )


def banner(trouble: str | None) -> str:
    return f'<p class="card trouble">Not ready: {_text(trouble)}.</p>' if trouble else ""


def listing(cards: list[Card], wanted: str, chances_of: Callable[[Card], NDArray[np.float64]], now: float) -> str:
    """The streams whose names hold `wanted`, worst first."""
    troubled = sum(bool(card.open or card.silent) for card in cards)
    summary = f"{counted(len(cards), 'stream')}, {f'{troubled:,}' if troubled else 'none'} with an open alert."
    found = sorted((card for card in cards if wanted.lower() in card.name.lower()), key=lambda card: card.name)
    found.sort(key=_gravity, reverse=True)
    if len(found) > MOST_LISTED:
        summary += f" These are the worst {MOST_LISTED}; the filter finds the others."
    lines = "".join(_line(card, chances_of(card), now) for card in found[:MOST_LISTED])
    head = "<th>Stream</th><th>Open alerts</th><th>Last alert</th><th>Recent outliers</th>"
    head += '<th class="number">Rows</th><th class="number">Last row</th>'
    table = f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{lines}</tbody></table></div>'
    empty = f'<p class="empty">{"No name matches the filter." if cards else "No row has come yet."}</p>'
    return f'<section class="card fleet"><div class="bar"><h2>{summary}</h2></div>{table if found else empty}</section>'


def present(card: Card, now: float) -> str:
    """How one stream stands."""
    rows = "" if card.rows is None else f"{counted(card.rows, 'row')} so far, the last"
    facts = f"{rows or 'The last row came'} {_ago(now - card.last_row_at)} ago."
    if card.recent is None:
        facts += " No recent rows are held; the charts start with its next one."
    lines = f"<dt>Open</dt><dd>{_state(card, now)}</dd><dt>Now</dt><dd>{facts}</dd>"
    return f'<dl class="card present">{lines}</dl>'


def unknown(name: str) -> str:
    cause = "It may have had no row yet, or belong to another worker of the group"
    return f'<p class="card empty">This worker has no stream {_text(name)}. {cause}.</p>'
