"""The k-mers of a partition with their classes, a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from obikmer_dask.kernels.evidence.path_stream import first_rows
from obikmer_dask.kernels.matrix.spans import Classes
from obikmer_dask.kernels.sequence.superkmer import canonical_kmers
from obikmer_dask.store.matrix.classifier import Classifier
from obikmer_dask.store.matrix.ranks import Ranks
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import borrow


@dataclass
class Block:
    """Some whole paths, and the class of each k-mer along them. Valid until the next block."""

    k: int
    paths: np.ndarray
    ids: np.ndarray
    classes: Classes
    ranks: Ranks

    @cached_property
    def kmers(self) -> np.ndarray:
        """The canonical k-mers along the paths."""
        return canonical_kmers(self.paths, self.k)


def blocks_of(snapshot: Snapshot, partition: int) -> Iterator[Block]:
    """Every k-mer once, whatever the evidence and the layout."""
    with borrow("classes") as workspace:
        classifier = Classifier(snapshot, workspace, scans=True)
        for layer, piece, paths in snapshot.partition(partition).pieces():
            starts = first_rows(paths)
            for start, ids, classes in classifier.of_rows(
                partition, layer.rows(piece, paths), starts
            ):
                own = paths[slice(*np.searchsorted(starts, [start, start + len(ids)]))]
                yield Block(snapshot.parameters.k, own, ids, classes, snapshot.ranks)
