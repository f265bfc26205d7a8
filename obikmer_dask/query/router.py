"""Take a batch of super-kmers to their partitions, and the hits to their rows of the matrix."""

from collections.abc import Iterator

import numpy as np

from obikmer_dask.kernels.bits.grouping import group
from obikmer_dask.kernels.matrix.bands import in_bands
from obikmer_dask.kernels.sequence.superkmer import origins
from obikmer_dask.runtime.cancel import check_cancelled
from obikmer_dask.store.matrix.classifier import Batch, Classifier, Found
from obikmer_dask.store.partition import Partition
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace

Cut = tuple[np.ndarray, np.ndarray]
"""Located records, and their routes."""

_BATCH_RECORDS = 400_000
# A small matrix whose every band is wanted is taken as one band, which saves sorting the hits.
_WHOLE_CELLS = 1 << 22
_CROWDED_BAND = 64  # hits


def batch_bases(snapshot: Snapshot) -> int:
    """The bases to look up together. The more, the more often a cache line serves twice."""
    return _BATCH_RECORDS * (snapshot.scheme.k - snapshot.scheme.m + 2) // 2


def by_partition(
    snapshot: Snapshot, cut: Cut, workspace: Workspace
) -> Iterator[tuple[Partition, np.ndarray]]:
    """Each partition that has k-mers, with the records that belong there."""
    bits, (records, routes) = snapshot.scheme.partition_bits, cut
    grouped = workspace.empty("routed", records.shape, records.dtype)
    offsets = group(records, routes, 1 << bits, grouped, 32 - bits)
    for number in np.flatnonzero(np.diff(offsets)).tolist():
        check_cancelled()
        if snapshot.rows(number):
            yield snapshot.partition(number), grouped[offsets[number] : offsets[number + 1]]


def hits_of(snapshot: Snapshot, cut: Cut, workspace: Workspace) -> Iterator[tuple[int, np.ndarray]]:
    """The number of each partition, and its hits, which are valid until the next."""
    for partition, members in by_partition(snapshot, cut, workspace):
        if len(hits := partition.find(members, workspace)):
            yield partition.number, hits


def by_band(
    snapshot: Snapshot, cut: Cut, workspace: Workspace
) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Hits, with the band of a dense matrix that they touch and its first row."""
    for partition, members in by_partition(snapshot, cut, workspace):
        matrix, hits = snapshot.dense_matrix(partition), partition.find(members, workspace)
        is_small = matrix.rows * matrix.columns <= _WHOLE_CELLS
        if is_small and len(hits) > _CROWDED_BAND * matrix.band_count:
            yield hits, matrix.whole(), 0
            continue
        for band, inside in in_bands(hits, matrix.band_bits, matrix.rows, workspace):
            yield inside, matrix.band(band), band << matrix.band_bits


def by_class(classifier: Classifier, cut: Cut, positions: int) -> Iterator[Batch]:
    """The class at each of some positions. Records come in order, with those as their origins."""
    snapshot, workspace, (records, routes) = classifier.snapshot, classifier.workspace, cut

    def find(own: slice) -> Found:
        found = hits_of(snapshot, (records[own], routes[own]), workspace)
        return [(number, hits.view("V16").copy().view(hits.dtype)) for number, hits in found]

    edges = np.concatenate([[0], origins(records)[1:], [positions]])
    return classifier.batches(edges, find)
