"""Long names of channels, cut to the words that tell them apart."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

ROOM = 24
"""Characters that fit beside a chart."""
_WORD = re.compile(r"[^\W_]{1,12}|[°%µ]\w?")


def short_names(names: Sequence[str]) -> list[str]:
    """One for each name, all different. A name gets more than `ROOM` only if nothing shorter sets it apart."""
    long = [name for name in names if len(name) > ROOM]
    uses = Counter(word for name in long for word in set(_WORD.findall(name)))
    tries = dict.fromkeys(names, 0)
    while True:
        short = [_shortened(name, tries[name], uses, len(long)) for name in names]
        counts = Counter(short)
        alike = [name for name, cut in zip(names, short, strict=True) if counts[cut] > 1 and cut != name]
        if not alike:
            return short
        tries |= {name: tries[name] + 1 for name in alike}


def _shortened(name: str, tries: int, uses: Counter[str], everyone: int) -> str:
    """At the first try, the first run of words that not every long name has. Then the rarest, in ever more room."""
    room = ROOM * max(tries + 1, 2) // 2
    if len(name) <= room:
        return name
    words = list(_WORD.finditer(name))
    telling = [i for i, word in enumerate(words) if uses[word[0]] < everyone] or list(range(len(words)))
    kept: list[int] = []
    for i in sorted(telling, key=lambda i: uses[words[i][0]]) if tries else telling:
        follows = not kept or i == kept[-1] + 1
        if (tries or follows) and len(_joined(name, words, sorted([*kept, i]))) <= room:
            kept.append(i)
    return _joined(name, words, sorted(kept)) if kept else name[: room - 1] + "…"


def _joined(name: str, words: list[re.Match[str]], kept: list[int]) -> str:
    text = "…" if kept[0] else name[: words[0].start()]
    for i, following in zip(kept, [*kept[1:], len(words)], strict=True):
        end = words[following].start() if following < len(words) else len(name)
        text += name[words[i].start() : end] if following == i + 1 else words[i][0] + "…"
    return text
