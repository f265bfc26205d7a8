"""Take a batch of super-kmers to their partitions, and the hits to their bands of the matrix."""

from collections.abc import Iterator

import numpy as np

from obikmer_dask.kernels.bits.grouping import as_words, group
from obikmer_dask.kernels.evidence.search import LONGEST_HIT
from obikmer_dask.kernels.matrix.bands import HIT, key_hits
from obikmer_dask.runtime.cancel import check_cancelled
from obikmer_dask.store.partition import Partition
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace

_BATCH_RECORDS = 400_000
# A small matrix whose every band is wanted is taken as one band, which saves sorting the hits.
_WHOLE_CELLS = 1 << 22
_CROWDED_BAND = 64  # hits


def batch_bases(snapshot: Snapshot) -> int:
    """The bases to look up together. The more, the more often a cache line serves twice."""
    return _BATCH_RECORDS * (snapshot.scheme.k - snapshot.scheme.m + 2) // 2


def by_partition(
    snapshot: Snapshot, records: np.ndarray, routes: np.ndarray, workspace: Workspace
) -> Iterator[tuple[Partition, np.ndarray]]:
    """Each partition that has k-mers, with the records that belong there."""
    bits = snapshot.scheme.partition_bits
    grouped = workspace.empty("routed", records.shape, records.dtype)
    offsets = group(records, routes, 1 << bits, grouped, 32 - bits)
    for number in np.flatnonzero(np.diff(offsets)).tolist():
        check_cancelled()
        if snapshot.rows(number):
            yield snapshot.partition(number), grouped[offsets[number] : offsets[number + 1]]


def by_band(
    snapshot: Snapshot, records: np.ndarray, routes: np.ndarray, workspace: Workspace
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Hits, with the band that they touch and its first row."""
    for partition, members in by_partition(snapshot, records, routes, workspace):
        matrix, hits = partition.matrix, partition.find(members, workspace)
        is_small = matrix.rows * matrix.columns <= _WHOLE_CELLS
        if is_small and len(hits) > _CROWDED_BAND * matrix.band_count:
            yield hits, matrix.whole(), 0
            continue
        most = len(hits) * (2 + (LONGEST_HIT >> matrix.band_bits))
        parts, grouped = (workspace.empty(name, most, HIT) for name in ("parts", "banded"))
        bands = workspace.empty("bands", most, np.uint32)
        count = key_hits(hits, matrix.band_bits, parts, bands)
        offsets = group(as_words(parts), bands[:count], matrix.band_count, as_words(grouped))
        for band in np.flatnonzero(np.diff(offsets)).tolist():
            inside = grouped[offsets[band] : offsets[band + 1]]
            yield inside, matrix.band(band), band << matrix.band_bits
