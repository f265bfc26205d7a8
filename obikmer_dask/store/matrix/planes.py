"""Rows of 32-bit integers, kept as a Zarr array of their bytes.

Each column of bytes has chunks of its own. It is thus compressed by its own statistics, and a byte
that no value needs takes no room.
"""

from pathlib import Path
from typing import Any

import numpy as np

from obikmer_dask.store.files import OutputFile
from obikmer_dask.store.matrix.shard import ShardedArray, ShardWriter

_CHUNK_ROWS = 1 << 15


class PlaneWriter(ShardWriter):
    """Takes rows of so many `fields`, then `end`, inside a ``with`` block."""

    def __init__(self, folder: Path, fields: int) -> None:
        super().__init__(folder, np.uint8, (_CHUNK_ROWS, 1))
        self.rows = 0
        self._waiting = np.empty((_CHUNK_ROWS, fields), "<u4")

    def append(self, rows: np.ndarray) -> None:
        while len(rows):
            free = self._waiting[self.rows % _CHUNK_ROWS :][: len(rows)]
            free[:], rows = rows[: len(free)], rows[len(free) :]
            self.rows += len(free)
            if self.rows % _CHUNK_ROWS == 0:
                self._write_waiting()

    def _write_waiting(self) -> None:
        for column, plane in enumerate(self._waiting.view(np.uint8).T):
            if (plane := plane.copy()).any():
                self.put((self.rows - 1) // _CHUNK_ROWS, column, plane)

    def end(self, **attributes: Any) -> list[OutputFile]:
        """Complete the array, and return its files."""
        if used := self.rows % _CHUNK_ROWS:
            self._waiting[used:] = 0
            self._write_waiting()
        return self.finish((self.rows, self._waiting[0].nbytes), **attributes)


def read_planes(array: ShardedArray, start: int, stop: int) -> np.ndarray:
    """Some rows of what a `PlaneWriter` wrote."""
    if not 0 <= start <= stop <= array.rows:
        raise array.damaged("it lacks rows that are asked of it")
    step, values = array.chunk_shape[0], np.zeros((stop - start, array.columns), np.uint8)
    for row in range(start // step, -(-stop // step)):
        first = max(row * step, start)
        target = values[first - start : (row + 1) * step - start]
        for column in range(array.columns):
            if array.is_stored(row, column):
                target[:, column] = array.chunk(row, column)[first - row * step :, 0][: len(target)]
    return values.view("<u4")
