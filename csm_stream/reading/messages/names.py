"""Stream names that are put together from parts, whose length the sender never chose."""

from __future__ import annotations

import hashlib

from csm_stream.reading.readings import MAX_NAME_LENGTH


def shortened(name: str) -> str:
    """A name that is too long keeps its start, and ends in a hash of the whole so that it stays distinct."""
    if len(name) <= MAX_NAME_LENGTH:
        return name
    ending = "~" + hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:16]
    return name[: MAX_NAME_LENGTH - len(ending)] + ending
