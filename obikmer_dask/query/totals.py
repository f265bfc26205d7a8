"""Ways to total the hits of sequences: for any sample, by dense rows, and by class."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from obikmer_dask.kernels.matrix.bands import sum_lengths, sum_rows
from obikmer_dask.kernels.matrix.class_totals import TALLY, Rule, Totals, Weights, tally_queries
from obikmer_dask.kernels.matrix.query_totals import assign_queries, tally_cells
from obikmer_dask.kernels.matrix.spans import only_ones
from obikmer_dask.kernels.sequence.cutter import cut_all
from obikmer_dask.query.resident import Resident
from obikmer_dask.query.router import Cut, by_band, by_class, hits_of
from obikmer_dask.runtime.memory import task_memory
from obikmer_dask.store.matrix.classifier import Batch, Classifier
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace

Ended = tuple[int, np.ndarray, np.ndarray]
"""Consecutive queries: the first one's number, their k-mers, and their tallies, numbered from 0."""

_CELLS = 1 << 20  # of queries × samples, at a time
_TALLIES = 1 << 16
_NO_KMERS = Batch(0, np.zeros(0, np.uint32), only_ones())


class Totaller(ABC):
    """Takes blocks of sequence one after another. Query 0 of a block is the one it continues."""

    def __init__(self, snapshot: Snapshot, rule: Rule, workspace: Workspace) -> None:
        self._snapshot, self._rule, self._workspace = snapshot, rule, workspace
        self._kmers = 0  # of the query that goes on

    @abstractmethod
    def add(self, codes: np.ndarray, starts: np.ndarray) -> Iterator[Ended]:
        """The queries that end, where the others start."""

    def _cut(
        self, codes: np.ndarray, starts: np.ndarray, renumber: bool
    ) -> tuple[Cut | None, np.ndarray]:
        """Any records, and the k-mers of each query. With `renumber`, origins are queries."""
        kmers, cut = np.zeros(len(starts) + 1, np.int64), None
        kmers[0] = self._kmers
        if len(codes) >= self._snapshot.parameters.k:
            cut = cut_all(codes, self._snapshot.scheme, self._workspace)
            assign_queries(cut[0], starts, kmers, renumber)
        self._kmers = kmers[-1]
        return cut, kmers


class ByRow(Totaller):
    """Adds the rows of a dense matrix to a cell for each query and sample."""

    _carried: np.ndarray | int = 0

    @property
    def _width(self) -> int:
        return self._snapshot.width

    def _sum(self, cut: Cut, found: np.ndarray, sums: np.ndarray) -> None:
        for hits in by_band(self._snapshot, cut, self._workspace):
            sum_rows(*hits, found, sums)

    def add(self, codes: np.ndarray, starts: np.ndarray) -> Iterator[Ended]:
        most, workspace = max(_CELLS // self._width, 1), self._workspace
        edges = [0, *starts[most::most].tolist(), len(codes)]
        for part, (start, stop) in enumerate(pairwise(edges)):
            cut, kmers = self._cut(codes[start:stop], starts[part * most :][:most] - start, True)
            totals = workspace.zeros("totals", (2, len(kmers), self._width), np.int64)
            totals[:, 0] = self._carried
            if cut is not None:
                self._sum(cut, *totals)
            self._carried = totals[:, -1].copy()
            if len(kmers := kmers[:-1]):
                tallies = workspace.empty("tallies", totals[0].size, TALLY)
                yield part * most, kmers, tallies[: tally_cells(totals, kmers, self._rule, tallies)]


class AnySample(ByRow):
    """Reads no matrix."""

    _width = 1

    def _sum(self, cut: Cut, found: np.ndarray, sums: np.ndarray) -> None:
        for _, hits in hits_of(self._snapshot, cut, self._workspace):
            sum_lengths(hits, found)


class ByClass(Totaller):
    """Costs as much as the spans that a query meets, however many the samples."""

    def __init__(self, snapshot: Snapshot, rule: Rule, workspace: Workspace) -> None:
        super().__init__(snapshot, rule, workspace)
        self._totals = Totals.for_width(snapshot.width)

    @cached_property
    def _classifier(self) -> Classifier:
        return Classifier(self._snapshot, self._workspace, room=task_memory() // 2)

    def _batches(self, cut: Cut, positions: int) -> Iterable[Batch]:
        return by_class(self._classifier, cut, positions)

    def add(self, codes: np.ndarray, starts: np.ndarray) -> Iterator[Ended]:
        snapshot, workspace = self._snapshot, self._workspace
        cut, kmers = self._cut(codes, starts, False)
        positions = max(len(codes) - snapshot.parameters.k + 1, 0)
        ends, query = np.minimum(starts, positions), 0
        tallies = workspace.empty("tallies", _TALLIES + snapshot.width, TALLY)
        for at, ids, classes in [_NO_KMERS] if cut is None else self._batches(cut, positions):
            weights = Weights(*workspace.zeros("weights", (2, len(classes.firsts) + 1), np.uint32))
            last = int(np.searchsorted(ends, at + len(ids), "right"))
            while True:
                own = ids, ends[query:last], at, kmers[query:]
                ended, made = tally_queries(
                    *own, classes, self._rule, weights, self._totals, tallies
                )
                if ended:
                    yield query, kmers[query : query + ended], tallies[:made]
                if (query := query + ended) == last:
                    break
                ids, at = ids[ends[query - 1] - at :], int(ends[query - 1])


class InMemory(ByClass):
    """The same, from a resident copy."""

    def __init__(
        self, snapshot: Snapshot, rule: Rule, workspace: Workspace, resident: Resident
    ) -> None:
        super().__init__(snapshot, rule, workspace)
        self._resident = resident

    def _batches(self, cut: Cut, positions: int) -> Iterable[Batch]:
        return [self._resident.batch(self._snapshot, cut, positions)]
