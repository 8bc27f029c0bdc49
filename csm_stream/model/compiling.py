"""How kernels are compiled and cached."""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import event
from numpy.typing import NDArray

F = TypeVar("F", bound=Callable[..., Any])
Floats = NDArray[np.float64]
Array = NDArray[Any]


@cache
def _sources_digest(folder: Path) -> str:
    """A digest of every file with kernels that a kernel in `folder` could call."""
    sources = (path.read_bytes() for path in sorted({*Path(__file__).parent.glob("*.py"), *folder.glob("*.py")}))
    return hashlib.sha256(
        b"".join(source for source in sources if b"kernel\n" in source or b"njit" in source)
    ).hexdigest()


def _compiler(**options: Any) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        compile_with = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
        # numba's cache watches a kernel's own file and not those of its callees. The cache file takes its name from
        # the function, so a digest of all the sources in that name keeps an upgrade from running stale code.
        name = function.__qualname__
        function.__qualname__ = f"{name}_{_sources_digest(Path(function.__code__.co_filename).parent)[:8]}"
        try:
            return cast(F, njit(cache=True, **compile_with)(function))
        except RuntimeError:  # no folder can be written
            return cast(F, njit(**compile_with)(function))
        finally:
            function.__qualname__ = name

    return decorate


kernel = _compiler(_nrt=False)
"""A kernel that allocates nothing. Counting references to its arrays would cost more than most kernels' work."""

vector_kernel = _compiler(_nrt=False, fastmath={"reassoc", "contract", "nsz"})
"""The same, with sums reordered for SIMD. NaN and infinity keep their meaning."""

allocating_kernel = _compiler(_nrt=True)


def on_compile(callback: Callable[[], None]) -> None:
    """Call `callback` once, when a kernel is first missing from the cache."""

    class Listener(event.Listener):
        called = False

        def on_start(self, _: event.Event) -> None:
            if not self.called:
                self.called = True
                callback()

        def on_end(self, _: event.Event) -> None:
            pass

    event.register("numba:compile", Listener())
