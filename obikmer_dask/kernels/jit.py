"""The one place that sets numba's options.

Kernels run without numba's reference counting. Its atomic operations would otherwise be paid
whenever a helper receives an array, and leaving it out halves the time to load a cached kernel.
The price is that a kernel cannot allocate, nor return a view: callers pass the buffers in.
"""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching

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


def _read_only(locator: type) -> type:
    return type(locator.__name__, (locator,), {"ensure_cache_path": lambda _: None})


class _Locations(caching.CompileResultCacheImpl):
    """numba's folders; then, if none is writable, the same again to read what they hold."""

    _writable = caching.CompileResultCacheImpl._locator_classes
    _locator_classes = (*_writable, *map(_read_only, _writable))


class _KernelCache(caching.FunctionCache):
    """A cache that notices edits to helpers, and whose failures only cost a compilation."""

    _impl_class = _Locations

    def __init__(self, function: Callable[..., Any]) -> None:
        self._py_func = function  # the rest waits for a call, which most kernels never get

    def _select_file(self, signature: Any, codegen: Any) -> None:
        super().__init__(self._py_func)
        # One index a signature and processor: workers that compile two of them at once would
        # otherwise both claim the first entry of a shared index, and one would load wrong code.
        described = repr((signature, codegen.magic_tuple(), numba.config.BOUNDSCHECK))
        variant = hashlib.sha256(described.encode()).hexdigest()
        self._cache_file = caching.IndexDataCacheFile(
            self.cache_path,
            f"{self._impl.filename_base}-{variant[:16]}",
            _source_digest(self._py_func.__module__.rpartition(".")[2]),
        )

    def load_overload(self, signature: Any, context: Any) -> Any:
        # The base class first imports every implementation that numba has, and SciPy with them.
        # That takes 0.4 s, and only compiling needs it.
        with contextlib.suppress(Exception):
            self._select_file(signature, context.codegen())
            if (compiled := self._load_overload(signature, context)) is not None:
                return compiled
        for listener in compile_listeners:
            listener()
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(RuntimeError, OSError):  # nowhere to write
            self._select_file(signature, compiled.codegen)
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _KernelCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, to be inlined in them."""
    return numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function)
