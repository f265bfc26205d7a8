"""A staged file of numbered arrays of ``uint32``, each of which is read and checked on its own."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from obikmer_dask.errors import CollectionError
from obikmer_dask.store.files import OutputFile, checksum

_ENTRY_BYTES = 24


class BundleWriter(OutputFile):
    """Takes arrays inside a ``with`` block. The file ends with their list, and its length."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, summed=False)
        self._entries: list[int] = []

    def put(self, *parts: np.ndarray) -> None:
        """Add one array: the items of the parts, end to end."""
        items = np.concatenate([part.ravel() for part in parts], dtype="<u4", casting="unsafe")
        salt = len(self._entries) // 3 + 1  # so that an entry of zeros is not a valid one
        self._entries += self.write(items), items.nbytes, checksum(items.view(np.uint8), salt)

    def end(self) -> None:
        self.write(np.array([*self._entries, len(self._entries) // 3], "<i8"))


class Bundle:
    """The arrays of an open file. If it `is_resumed`, the next try of the job would take it up."""

    def __init__(self, path: Path, descriptor: int, is_resumed: bool) -> None:
        self._path, self._descriptor, self._is_resumed = path, descriptor, is_resumed
        self._end = os.fstat(descriptor).st_size - 8
        self._count = int(self._read(self._end, 8).view("<i8")[0])
        if not 0 < self._count * _ENTRY_BYTES <= self._end:
            raise self._damaged()

    def __len__(self) -> int:
        return self._count

    def _read(self, offset: int, size: int) -> np.ndarray:
        if not 0 <= offset <= offset + size <= self._end + 8:
            raise self._damaged()
        return np.frombuffer(bytearray(os.pread(self._descriptor, size, offset)), np.uint8)

    def __getitem__(self, number: int) -> np.ndarray:
        entry = self._read(self._end - (self._count - number) * _ENTRY_BYTES, _ENTRY_BYTES)
        offset, size, expected = entry.view("<i8").tolist()
        if checksum(data := self._read(offset, size), number + 1) != expected:
            raise self._damaged()
        return data.view("<u4")

    def _damaged(self) -> CollectionError:
        first = f"delete the folder {self._path.parents[1]} and " if self._is_resumed else ""
        return CollectionError(
            f"the temporary file {self._path} is damaged; {first}run the same command again"
        )


@contextmanager
def open_bundle(path: Path, *, is_resumed: bool = True) -> Iterator[Bundle]:
    with path.open("rb", buffering=0) as file:
        yield Bundle(path, file.fileno(), is_resumed)
