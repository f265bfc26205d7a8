"""A partition as a whole: its layers probed in order, and its k-mers block by block."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from obikmer_dask.kernels.evidence.path_stream import first_rows
from obikmer_dask.kernels.evidence.search import new_search
from obikmer_dask.kernels.matrix.bands import note_rows
from obikmer_dask.kernels.sequence.routing import locate_records
from obikmer_dask.kernels.sequence.superkmer import canonical_kmers, max_kmers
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
        self.row_count = sum(layer.meta["rows"] for layer in layers)
        self.is_exact = all(layer.IS_EXACT for layer in layers)

    def find(self, records: np.ndarray, workspace: Workspace) -> np.ndarray:
        """The hits of located records, valid until `workspace` is used for this again."""
        return self._probe(self.layers, records, workspace)

    def _probe(self, layers: list[Layer], records: np.ndarray, workspace: Workspace) -> np.ndarray:
        search = new_search(records, workspace)
        for layer in layers:
            layer.probe_early(search, len(layers), workspace)
        for layer in layers:
            layer.probe(search, workspace)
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
        if self.is_exact:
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
        most = max(_BLOCK_CELLS // self.matrix.columns, max_kmers(self.parameters.k))
        for layer in self.layers:
            layer.check_unitigs()
            in_order = layer.ROWS_FOLLOW_PATHS
            for piece in range(len(layer.pieces)):
                paths = layer.paths(piece)
                rows, starts = layer.rows(piece, paths), first_rows(paths)
                first = 0
                while first < len(paths):
                    stop = int(np.searchsorted(starts, starts[first] + most, "right")) - 1
                    part = rows[starts[first] : starts[stop]]
                    yield Block(self.parameters.k, paths[first:stop], part, self.matrix, in_order)
                    first = stop
