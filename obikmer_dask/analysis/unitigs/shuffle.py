"""Records on their way from the tasks of one stage to those of the next, through run files."""

import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from obikmer_dask.indexing.shuffle_files import RunWriter, open_run
from obikmer_dask.parameters import MAX_PARTITION_BITS
from obikmer_dask.runtime.cancel import check_cancelled
from obikmer_dask.store.files import OutputFile, checksum, publishing
from obikmer_dask.workspace import Workspace, borrow

_SEGMENT_RECORDS = 1 << 18


def bits_for(records: int, most: int) -> int:
    """The bits of a route that spread records over buckets of `most` or fewer, on average."""
    return min((max(records - 1, 0) // most).bit_length(), MAX_PARTITION_BITS)


@dataclass(frozen=True)
class Parcel:
    """The file that one task has sent."""

    name: str
    records: int


class Sender:
    """Takes the records of one task. Those with the same route stay in order."""

    def __init__(self, name: str, run: RunWriter) -> None:
        self.parcel, self._run = Parcel(name, 0), run

    def add(self, records: np.ndarray, routes: np.ndarray | int = 0) -> None:
        run, routes = self._run, np.broadcast_to(routes, len(records))
        self.parcel = Parcel(self.parcel.name, self.parcel.records + len(records))
        while count := min(len(records), len(run.routes) - run.filled):
            free = slice(run.filled, run.filled + count)
            run.records[free], run.routes[free] = records[:count], routes[:count]
            records, routes, run.filled = records[count:], routes[count:], free.stop
            if run.filled == len(run.routes):
                run.flush()


@dataclass(frozen=True)
class Shuffle:
    """Records of `width` words, filed under the top `bits` of their routes."""

    folder: Path
    width: int
    bits: int = 0
    parcels: tuple[Parcel, ...] = ()

    @property
    def records(self) -> int:
        return sum(parcel.records for parcel in self.parcels)

    @contextmanager
    def sending(self) -> Iterator[Sender]:
        """Each run of a task has a file of its own, which is only read once it is `received`."""
        path = self.folder / uuid.uuid4().hex
        with (
            publishing(path) as new,
            OutputFile(new, summed=False) as file,
            borrow("shuffle") as workspace,
        ):
            run = RunWriter(file, self.bits, self.width, _SEGMENT_RECORDS, workspace)
            yield Sender(path.name, run)
            run.finish()

    def received(self, parcels: Iterable[Parcel]) -> "Shuffle":
        """The shuffle with what the tasks have sent."""
        return replace(self, parcels=tuple(parcels))

    def buckets(self, most: int) -> list[range]:
        """Equal ranges of routes, with `most` records or fewer on average."""
        step = 1 << max(self.bits - bits_for(self.records, most), 0)
        return [range(first, first + step) for first in range(0, 1 << self.bits, step)]

    def read(self, workspace: Workspace, bucket: range = range(1)) -> np.ndarray:
        """The records of a bucket."""
        slices = {}
        for parcel in self.parcels:
            check_cancelled()
            with open_run(self.folder / parcel.name) as run:
                slices[parcel.name] = [(n, part) for n in bucket for part in run.slices(n)]
        total = sum(part.records for parts in slices.values() for _, part in parts)
        records = rest = workspace.empty("bucket", (total, self.width), np.uint64)
        for name, parts in slices.items():
            with open_run(self.folder / name) as run:
                for n, part in parts:
                    filled, rest = rest[: part.records], rest[part.records :]
                    if checksum(run.read_into(filled, part.offset), n + 1) != part.checksum:
                        raise run.damaged()
        return records

    def delete(self) -> None:
        """Free the disk."""
        for parcel in self.parcels:
            (self.folder / parcel.name).unlink(missing_ok=True)
