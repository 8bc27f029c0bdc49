"""A numba pipeline for kernels that only other kernels call.

numba optimises every function together with all that it calls, and turns the lot into machine code. In a deep chain
of calls that repeats the work at each level, and takes most of a first run's time. These kernels leave both steps to
the entry point that links them. That leans on numba's internals, so other versions than the tested ones go without.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TESTED = (0, 62), (0, 68)


class _LinkOnly(JITCodeLibrary):
    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Deferred(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, library or _LinkOnly(target.codegen(), "kernel"), *others)


PIPELINE = _Deferred if _TESTED[0] <= numba.version_info.short <= _TESTED[1] else Compiler
