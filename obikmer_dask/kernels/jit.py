"""The one place that sets numba's options.

Kernels run without numba's reference counting. Its atomic operations would otherwise be paid
whenever a helper receives an array, and leaving it out halves the time to load a cached kernel.
The price is that a kernel cannot allocate, nor return a view: callers pass the buffers in.
"""

from collections.abc import Callable
from typing import Any

import numba

from obikmer_dask.kernels.cache import KernelCache

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls. It releases the GIL and is cached on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return dispatcher


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call, to be inlined in them."""
    return numba.njit(**_OPTIONS, forceinline=True, no_cpython_wrapper=True)(function)
