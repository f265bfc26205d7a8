"""Reusable buffers. Touching a fresh page costs more than most kernels spend on its contents."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import DTypeLike

_SLACK = 128  # bytes after every buffer, so that a vector load may run past the last item


class Workspace:
    """Named buffers that grow on demand, for one task at a time."""

    def __init__(self) -> None:
        self._buffers: dict[str, np.ndarray] = {}

    def empty(self, name: str, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An uninitialised array, valid until `name` is asked for again."""
        items = math.prod(shape) if isinstance(shape, tuple) else shape
        size = int(items) * np.dtype(dtype).itemsize
        buffer = self._buffers.get(name)
        if buffer is None or len(buffer) < size + _SLACK:
            buffer = self._buffers[name] = np.empty(size + size // 4 + _SLACK, np.uint8)
        return np.ndarray(shape, dtype, buffer)

    def zeros(self, name: str, shape: int | tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """The same, filled with zeros."""
        array = self.empty(name, shape, dtype)
        array.fill(0)
        return array


_idle: dict[str, list[Workspace]] = {}


@contextmanager
def borrow(purpose: str) -> Iterator[Workspace]:
    """Lend the buffers that an earlier task with the same purpose has left, or new ones."""
    try:
        workspace = _idle[purpose].pop()
    except (KeyError, IndexError):
        workspace = Workspace()
    try:
        yield workspace
    finally:
        _idle.setdefault(purpose, []).append(workspace)


def release_idle() -> None:
    """Give the memory of all buffers that are not in use back to the system."""
    _idle.clear()
