"""Turn stored paths and their rows back into super-kmers, weighted by their counts."""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.wide import by_width
from obikmer_dask.kernels.bits.words import signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.matrix.bands import same_rows
from obikmer_dask.kernels.sequence.superkmer import (
    EXTRA,
    HEAD,
    MAX_KMERS,
    MAX_WIDE_KMERS,
    TAG,
    TAIL,
    excerpt,
    length_of,
    max_kmers,
)


def most_weighted(columns: int, k: int) -> int:
    """The room that `weigh` needs for one record."""
    return 1 + max_kmers(k) * columns


@inline
def _emit(
    record: np.ndarray, start: int, stop: int, extra: int, k: int, weighted: np.ndarray
) -> None:
    head, tail = excerpt(record[HEAD], record[TAIL], start, stop - start, k)
    weighted[HEAD], weighted[TAIL], weighted[EXTRA] = head, tail | record[TAIL] & TAG, extra


@kernel
def weigh(
    records: np.ndarray,
    routes: np.ndarray,
    values: np.ndarray,
    samples: np.ndarray,
    k: int,
    weighted: np.ndarray,
    weighted_routes: np.ndarray,
    since: np.ndarray,
) -> tuple[int, int]:
    """Cut each record, whose third word is its first row in `values`, where a sample's count moves.

    The parts carry ``sample << 32 | count``. The whole record goes first with no weight, so that
    the new collection can lay its paths as the old one did. `since` is scratch, an item a column.
    Return how many records there was room for, and the parts made.
    """
    made, columns = 0, values.shape[1]
    for i in range(len(records)):
        if len(weighted) - made < 1 + by_width(records, MAX_KMERS, MAX_WIDE_KMERS) * columns:
            return i, made
        record, first = records[i], made
        row, length = signed(record[EXTRA]), length_of(record[TAIL])
        _emit(record, 0, length, 0, k, weighted[made])
        made += 1
        since[:] = 0
        for j in range(1, length + 1):
            if j < length and same_rows(values, row + j - 1, row + j):
                continue
            for column in range(columns):
                value = values[uint64(row + j - 1), column]
                if j == length or values[uint64(row + j), column] != value:
                    if value:
                        extra = samples[column] << 32 | signed(value)
                        _emit(record, since[column], j, extra, k, weighted[made])
                        made += 1
                    since[column] = j
        if made == first + 1:
            made = first  # no sample has any of it
        weighted_routes[first:made] = routes[i]
    return len(records), made
