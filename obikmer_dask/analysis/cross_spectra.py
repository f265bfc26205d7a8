"""The spectra that span samples: by how many have a k-mer, and by its counts in two of them."""

import operator
from typing import NamedTuple

import numpy as np

from obikmer_dask.runtime.cancel import check_cancelled
from obikmer_dask.runtime.execution import Execution
from obikmer_dask.store.snapshot import Snapshot


def sharing_spectrum(snapshot: Snapshot, execution: Execution) -> np.ndarray:
    """The k-mers that exactly 1, 2, ... samples have."""
    snapshot.require_samples_apart()
    with execution.session(reads=[snapshot.root]) as session:
        partitions = snapshot.occupied() or [0]
        return session.fold("sharing spectrum", _sharing, partitions, operator.add, snapshot)[1:]


def _sharing(partition: int, snapshot: Snapshot) -> np.ndarray:
    kmers = np.zeros(snapshot.width + 1, np.int64)
    for rows, lengths in snapshot.partition(partition).matrix.runs():
        check_cancelled()
        np.add.at(kmers, np.count_nonzero(rows, axis=1), lengths)
    return kmers


class _Histogram(NamedTuple):
    """`kmers[i]` k-mers have the two counts that are the halves of `keys[i]`."""

    keys: np.ndarray = np.zeros(0, np.uint64)
    kmers: np.ndarray = np.zeros(0, np.int64)


def _merge(first: _Histogram, second: _Histogram) -> _Histogram:
    """Their sum, with sorted and distinct keys."""
    keys, places = np.unique(np.append(first.keys, second.keys), return_inverse=True)
    kmers = np.zeros(len(keys), np.int64)
    np.add.at(kmers, places, np.append(first.kmers, second.kmers))
    return _Histogram(keys, kmers)


def joint_spectrum(snapshot: Snapshot, a: str, b: str, execution: Execution) -> np.ndarray:
    """Sorted rows of (count in `a`, count in `b`, k-mers), for the k-mers of either."""
    snapshot.require_samples_apart()
    columns = [snapshot.sample_number(a), snapshot.sample_number(b)]
    with execution.session(reads=[snapshot.root]) as session:
        partitions = snapshot.occupied() or [0]
        keys, kmers = session.fold("joint spectrum", _joint, partitions, _merge, snapshot, columns)
    return np.stack([keys >> 32, keys & 0xFFFFFFFF, kmers], axis=1, dtype=np.int64)


def _joint(partition: int, snapshot: Snapshot, columns: list[int]) -> _Histogram:
    histogram = _Histogram()
    for rows, lengths in snapshot.partition(partition).matrix.runs():
        check_cancelled()
        a, b = rows[:, columns].T.astype(np.uint64)
        keys = a << 32 | b
        histogram = _merge(histogram, _Histogram(keys[keys > 0], lengths[keys > 0]))
    return histogram
