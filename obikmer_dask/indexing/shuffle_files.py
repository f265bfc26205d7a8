"""Shuffle files: the way between scatter and count, through shared storage.

A file is a series of segments, then a list of them. A segment is the records of one sample in
the order of their partition, then a table that gives each partition's offset, records and checksum.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from obikmer_dask.errors import CollectionError
from obikmer_dask.kernels.bits.grouping import group
from obikmer_dask.store.files import OutputFile, checksum
from obikmer_dask.workspace import Workspace

_ENTRY_BYTES = 24
_FOOTER_BYTES = 40


@dataclass(frozen=True)
class ShuffleFile:
    """A shuffle file, the words in its records, and its partitions: `first` to before `stop`."""

    name: str
    width: int
    first: int
    stop: int


class Slice(NamedTuple):
    """What one segment has for one partition."""

    sample: int
    offset: int
    records: int
    checksum: int


class ShuffleWriter:
    """Callers fill `records` and `routes` from `filled` on, and `flush` when they lack room."""

    def __init__(
        self,
        file: OutputFile,
        partition_bits: int,
        width: int,
        capacity: int,
        workspace: Workspace,
        word: DTypeLike = np.uint64,
    ) -> None:
        self.records = workspace.empty("unsorted", (capacity, width), word)
        self.routes = workspace.empty("routes", capacity, np.uint32)
        self.filled = self.sample = 0
        self._grouped = workspace.empty("sorted", (capacity, width), word)
        self._file, self._bits = file, partition_bits
        self._segments: list[tuple[int, int]] = []
        self._first, self._stop = 1 << partition_bits, 0

    def flush(self) -> None:
        """Write what has been filled as a segment."""
        if not self.filled:
            return
        partitions, grouped = 1 << self._bits, self._grouped[: self.filled]
        offsets = group(
            self.records, self.routes[: self.filled], partitions, grouped, 32 - self._bits
        )
        table = np.empty((partitions, 3), np.int64)
        table[:, 0] = self._file.write(grouped) + offsets[:-1] * grouped.strides[0]
        table[:, 1] = np.diff(offsets)
        table[:, 2] = np.arange(1, partitions + 1)  # so that a table of zeros is not a valid one
        used = np.flatnonzero(table[:, 1]).tolist()
        table[used, 2] = [checksum(grouped[offsets[n] : offsets[n + 1]], n + 1) for n in used]
        self._segments.append((self.sample, self._file.write(table)))
        self._first, self._stop = min(self._first, used[0]), max(self._stop, used[-1] + 1)
        self.filled = 0
        self._file.send()

    def finish(self) -> None:
        """Write the last segment and the list."""
        self.flush()
        fields = [len(self._segments), self.records.shape[1], self._first, self._stop]
        listing = np.concatenate([np.ravel(self._segments), fields]).astype(np.int64)
        self._file.write(np.append(listing, checksum(listing)))


class ShuffleReader:
    """An open shuffle file."""

    def __init__(self, path: Path, descriptor: int) -> None:
        self._path, self._descriptor = path, descriptor

    def damaged(self) -> CollectionError:
        return CollectionError(
            f"the scratch file {self._path} is damaged; delete it and run the same command again"
        )

    def read_into(self, array: np.ndarray, offset: int) -> np.ndarray:
        """Fill an array from an offset."""
        if offset < 0 or not read_fully(self._descriptor, array, offset):
            raise self.damaged()
        return array

    def listing(self) -> tuple[ShuffleFile, list[list[int]]]:
        """The description of the file, and the sample and table offset of each segment."""
        end = os.fstat(self._descriptor).st_size - _FOOTER_BYTES
        segments, *fields, expected = self.read_into(np.empty(5, np.int64), end).tolist()
        if not 0 <= 16 * segments <= end:
            raise self.damaged()
        listing = self.read_into(np.empty(2 * segments + 4, np.int64), end - 16 * segments)
        if checksum(listing) != expected:
            raise self.damaged()
        return ShuffleFile(self._path.name, *fields), listing[:-4].reshape(-1, 2).tolist()

    def slices(self, partition: int) -> list[Slice]:
        """Where a partition's records are."""
        entry, slices = np.empty(3, np.int64), []
        for sample, table in self.listing()[1]:
            part = Slice(sample, *self.read_into(entry, table + partition * _ENTRY_BYTES).tolist())
            if part.records > 0:
                slices.append(part)
            elif part.checksum != partition + 1:
                raise self.damaged()
        return slices


@contextmanager
def open_shuffle_file(path: Path) -> Iterator[ShuffleReader]:
    """Open a shuffle file."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as error:
        raise CollectionError(
            f"cannot read the scratch file {path}: {error.strerror}; run the same command again"
        ) from error
    try:
        yield ShuffleReader(path, descriptor)
    finally:
        os.close(descriptor)


def read_fully(descriptor: int, array: np.ndarray, offset: int) -> bool:
    """Fill a contiguous array from a file. Return False if the file ends first."""
    rest = array.reshape(-1).view(np.uint8)
    while len(rest) and (size := os.preadv(descriptor, [rest.data], offset)):
        rest, offset = rest[size:], offset + size
    return not len(rest)
