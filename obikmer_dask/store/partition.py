"""A partition as a whole: its layers probed in order, and its k-mers block by block."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from obikmer_dask.kernels.evidence.anchor_probe import probe_anchors
from obikmer_dask.kernels.evidence.path_stream import first_rows
from obikmer_dask.kernels.evidence.search import new_search, sorted_probes
from obikmer_dask.kernels.evidence.slot_probe import probe_fingerprints, probe_pointers
from obikmer_dask.kernels.matrix.bands import note_rows
from obikmer_dask.kernels.sequence.routing import locate_records
from obikmer_dask.kernels.sequence.superkmer import canonical_kmers
from obikmer_dask.parameters import Parameters
from obikmer_dask.store.layer import Layer, scheme_of
from obikmer_dask.store.matrix.staircase import Matrix
from obikmer_dask.workspace import Workspace

_BLOCK_CELLS = 1 << 21


@dataclass
class Block:
    """Some whole paths of a partition, few enough for their rows to be held in memory."""

    k: int
    paths: np.ndarray
    rows: np.ndarray  # of each k-mer along the paths
    matrix: Matrix
    in_order: bool

    @cached_property
    def kmers(self) -> np.ndarray:
        """The canonical k-mers along the paths."""
        return canonical_kmers(self.paths, self.k)

    @cached_property
    def values(self) -> np.ndarray:
        """Their rows of the matrix: k-mers × samples."""
        if self.in_order:
            return self.matrix.read(int(self.rows[0]), int(self.rows[-1]) + 1)
        return self.matrix.take(self.rows)


class Partition:
    """For one thread at a time."""

    def __init__(self, parameters: Parameters, layers: list[Layer], matrix: Matrix) -> None:
        self.parameters, self.matrix = parameters, matrix
        self.layers = [layer for layer in layers if layer.meta["rows"]]

    def find(self, records: np.ndarray, workspace: Workspace) -> np.ndarray:
        """The hits of located records, valid until `workspace` is used for this again."""
        return self._probe(self.layers, records, workspace)

    def _probe(self, layers: list[Layer], records: np.ndarray, workspace: Workspace) -> np.ndarray:
        scheme, search = scheme_of(self.parameters), new_search(records, workspace)

        def batches(layers: Iterable[Layer], scouts: bool = False) -> Iterator[tuple[Any, ...]]:
            for layer in layers:
                pieces = layer.data.pieces
                probes, offsets = sorted_probes(pieces, search, scheme.k, scouts, workspace)
                for window in layer.windows(offsets):
                    yield layer.data, probes, window, search

        if self.parameters.evidence == "exact":
            if len(layers) > 2 and len(search.hits) > len(records):
                # A scout that finds its layer settles its super-kmer, which no other then sees.
                for batch in batches(layers, scouts=True):
                    probe_pointers(*batch, scheme.k)
            for batch in batches(layers):
                probe_pointers(*batch, scheme.k)
        elif self.parameters.evidence == "sparse":
            for batch in batches(layers):
                if probe_anchors(*batch, scheme):
                    probe_pointers(*batch, scheme.k)
        else:
            # K-mers that an earlier layer would match by chance are claimed by their own first.
            for batch in batches(layer for layer in layers[1:] if layer.has_shadowed):
                probe_fingerprints(*batch, scheme.k, True)
            for batch in batches(layers):
                probe_fingerprints(*batch, scheme.k, False)
        return search.hits[: search.hit_count[0]]

    def _rows_in(self, layers: list[Layer], paths: np.ndarray, workspace: Workspace) -> np.ndarray:
        rows = np.full(first_rows(paths)[-1], -1)
        records, _ = locate_records(paths, len(rows), scheme_of(self.parameters), workspace)
        note_rows(self._probe(layers, records, workspace), rows)
        return rows

    def reported_rows(self, paths: np.ndarray, workspace: Workspace) -> np.ndarray:
        """The row that a query would report for each k-mer along `paths`, or -1."""
        return self._rows_in(self.layers, paths, workspace)

    def true_rows(self, paths: np.ndarray, workspace: Workspace) -> np.ndarray:
        """The same with no false positive: fingerprints are confirmed against the unitigs."""
        if self.parameters.evidence != "approx":
            return self.reported_rows(paths, workspace)
        kmers = canonical_kmers(paths, self.parameters.k)
        rows = np.full(len(kmers), -1)
        for layer in self.layers:
            candidates = self._rows_in([layer], paths, workspace)
            found = np.flatnonzero((candidates >= 0) & (rows < 0))
            found = found[layer.kmers_at(candidates[found]) == kmers[found]]
            rows[found] = candidates[found]
        return rows

    def kmers(self, start: int, stop: int) -> np.ndarray:
        """The canonical k-mers of some consecutive rows."""
        parts = []
        for layer in self.layers:
            first = layer.meta["first_row"]
            if len(rows := np.arange(max(start, first), min(stop, first + layer.meta["rows"]))):
                layer.check_unitigs()
                parts.append(layer.kmers_at(rows))
        return np.concatenate(parts)

    def blocks(self) -> Iterator[Block]:
        """Every k-mer once, whatever the evidence, from files whose checksums are right."""
        most = max(_BLOCK_CELLS // self.matrix.columns, 32)
        in_order = self.parameters.evidence != "approx"
        for layer in self.layers:
            layer.check_unitigs()
            for piece in range(len(layer.data.pieces)):
                paths = layer.paths(piece)
                rows, starts = layer.rows(piece, paths), first_rows(paths)
                first = 0
                while first < len(paths):
                    stop = int(np.searchsorted(starts, starts[first] + most, "right")) - 1
                    part = rows[starts[first] : starts[stop]]
                    yield Block(self.parameters.k, paths[first:stop], part, self.matrix, in_order)
                    first = stop
