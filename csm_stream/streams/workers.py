"""Streams on all cores: the monitor's kernels do not hold the GIL, and its results do not depend on the thread."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, TypeVar

T = TypeVar("T")
_MOST_THREADS = 16
"""More would only wait for the GIL, which reading and writing need."""


def cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


class Workers(Generic[T]):
    """Tasks of one name run one after the other, in the order given; those of different names, side by side."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(cores(), "csm-stream")
        self._last: dict[str, Future[T]] = {}

    def start(self, name: str, task: Callable[[], T]) -> Future[T]:
        before = self._last.get(name)

        def in_turn() -> T:
            # The pool takes tasks in order, so the one before is under way or done, and this cannot wait for ever.
            if before is not None:
                before.result()
            return task()

        self._last[name] = future = self._pool.submit(in_turn)
        return future

    def result(self, name: str, future: Future[T]) -> T:
        if self._last.get(name) is future:
            del self._last[name]
        return future.result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def one_ahead(items: Iterator[T], may_wait: Callable[[T], bool]) -> Iterator[T]:
    """The items, each held back until the next is made if it `may_wait`. One that is held still precedes an error."""
    held: list[T] = []
    try:
        for item in items:
            held.append(item)
            while held[1:] or (held and not may_wait(held[0])):
                yield held.pop(0)
    except Exception:
        yield from held
        raise
    yield from held
