"""The one place that sets numba's options.

Kernels run without numba's reference counting. Its atomic operations would otherwise be paid
whenever a helper receives an array, and leaving it out halves the time to load a cached kernel.
The price is that a kernel cannot allocate or return an array: callers pass the buffers in.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_SIBLING_IMPORT = re.compile(r"^from obikmer_dask\.kernels\.(\w+) import", re.MULTILINE)

compile_listeners: list[Callable[[], None]] = []
"""Called whenever a kernel is missing from the cache and is about to be compiled."""


@functools.cache
def _source_digest(module: str) -> str:
    """Hash a kernel module together with the modules it imports, which numba would ignore."""
    source = Path(__file__).with_name(f"{module}.py").read_text(encoding="utf-8")
    imported = [_source_digest(name) for name in _SIBLING_IMPORT.findall(source)]
    return hashlib.sha256("".join([source, *imported]).encode()).hexdigest()


class _KernelCache(FunctionCache):
    """A cache that notices edits to helpers, and whose failures only cost a compilation."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _source_digest(function.__module__.rpartition(".")[2])

    def load_overload(self, signature: Any, context: Any) -> Any:
        # The base class first imports every implementation that numba has, and SciPy with them.
        # That takes 0.4 s, and only compiling needs it.
        with contextlib.suppress(Exception):
            if (compiled := self._load_overload(signature, context)) is not None:
                return compiled
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with contextlib.suppress(RuntimeError, OSError):  # nowhere to write: compile in each process
        dispatcher._cache = _KernelCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, to be inlined in them."""
    return numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function)
