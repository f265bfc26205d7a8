"""Hear of kernels being compiled, without being the reason that numba is imported."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def on_compile(listener: Callable[[], None]) -> Iterator[None]:
    """Call `listener` before each compilation, provided that kernels are imported by now."""
    listeners = getattr(sys.modules.get("obikmer_dask.kernels.cache"), "compile_listeners", [])
    listeners.append(listener)
    try:
        yield
    finally:
        listeners.remove(listener)
