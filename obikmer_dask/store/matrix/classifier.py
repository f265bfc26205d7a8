"""From the rows of some k-mers to their classes, whatever the layers and their layouts."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from obikmer_dask.kernels.matrix.bands import hits_of_rows, in_bands, mark_hits
from obikmer_dask.kernels.matrix.canvas import added_up
from obikmer_dask.kernels.matrix.joining import Joins, join_band, spell_out
from obikmer_dask.kernels.matrix.spans import Classes, Picks, only_ones, paint
from obikmer_dask.store.cache import BANDS, Cache
from obikmer_dask.store.matrix.classes import ClassStep
from obikmer_dask.store.matrix.dense import DenseStep
from obikmer_dask.store.matrix.step import Shelf, Step
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace

LAYOUTS: dict[str, type[Step]] = {"dense": DenseStep, "classes": ClassStep, "shared": ClassStep}

Found = list[tuple[int, np.ndarray]]
"""Partitions, each with its hits."""

Edges = np.ndarray | range

_BATCH_SPANS = 1 << 21  # at first
_MOST_SPANS = 1 << 26
_SPAN_BYTES = 40  # with its share of the joins, and of a sum of accumulated layers
_SPANS_A_CLASS = 4
_SCAN_ROWS = 1 << 21
_SCAN_BYTES = 1 << 25  # of bands that a scan keeps


class Batch(NamedTuple):
    """The class of each position from `start` on. Id 0 is the empty class, for no k-mer."""

    start: int
    ids: np.ndarray
    classes: Classes

    def weights(self) -> np.ndarray:
        """The positions of each class."""
        return np.bincount(self.ids, minlength=len(self.classes.firsts))

    def paint(self, picks: Picks, rows: np.ndarray) -> None:
        """Write the positions' values into `rows`, which start as zeros and at position 0."""
        paint(self.classes, self.ids, picks, rows[self.start :])


class Classifier:
    """For one thread at a time. A batch is valid until the next is asked for.

    One that `scans` reads each row once, and so leaves the process's cache to the shared tables.
    Scattered rows touch every block of a table, in each batch anew. So batches grow to fill `room`
    bytes, and a table too large for the cache is decoded as seldom as may be.
    """

    def __init__(
        self, snapshot: Snapshot, workspace: Workspace, *, scans: bool = False, room: int = 0
    ) -> None:
        self.snapshot, self.workspace = snapshot, workspace
        common = Shelf(BANDS, snapshot.band_bytes)
        own = Shelf(Cache(), _SCAN_BYTES) if scans else common
        self._steps = [
            LAYOUTS[record.matrix](record, partial(snapshot.layer, record), own, common)
            for record in snapshot.steps
        ]
        self._items, self._spans = 1 << 62, _BATCH_SPANS  # what fits in a batch
        self._most_spans = min(room // _SPAN_BYTES, _MOST_SPANS)

    def batches(self, edges: Edges, find: Callable[[slice], Found]) -> Iterator[Batch]:
        """Classify items, as many at a time as memory allows.

        Item i has the positions from ``edges[i]`` to the next edge. `find` gives the hits of some
        items, with those positions as their origins.
        """
        ids, first = self.workspace.empty("class ids", int(edges[-1]), np.uint32), 0
        while first < len(edges) - 1:
            stop = min(first + self._items, len(edges) - 1)
            (own := ids[edges[first] : edges[stop]]).fill(0)
            if (classes := self._classify(find(slice(first, stop)), ids, len(own))) is not None:
                yield Batch(int(edges[first]), own, classes)
                if stop - first == self._items and 4 * len(classes.spans) < self._spans:
                    self._items += self._items // 2 + 1
                first = stop
            elif self._spans < self._most_spans:
                self._spans = min(4 * self._spans, self._most_spans)
            elif stop - first > 1:
                self._items = (stop - first) // 2
            else:
                self._spans *= 2

    def of_rows(self, partition: int, rows: np.ndarray | range, edges: Edges) -> Iterator[Batch]:
        """Classify some rows of a partition, in batches that start and stop at `edges`."""

        def find(items: slice) -> Found:
            start = int(edges[items.start])
            return [(partition, hits_of_rows(rows[start : edges[items.stop]], start))]

        return self.batches(edges, find)

    def scan(self, partitions: Iterable[int]) -> Iterator[Batch]:
        """Every row of some partitions, in order. Small ones share a batch."""
        waiting: list[tuple[int, range]] = []
        for partition in partitions:
            rows = self.snapshot.rows(partition)
            for start in range(0, rows, _SCAN_ROWS):
                part = range(start, min(start + _SCAN_ROWS, rows))
                if sum(len(held) for _, held in waiting) + len(part) > _SCAN_ROWS:
                    yield from self._scan(waiting)
                    waiting = []
                waiting.append((partition, part))
        yield from self._scan(waiting)

    def _scan(self, parts: list[tuple[int, range]]) -> Iterator[Batch]:
        starts = np.cumsum([0, *(len(rows) for _, rows in parts)]).tolist()

        def find(items: slice) -> Found:
            return [
                (partition, hits_of_rows(own, max(start, items.start)))
                for (partition, rows), start in zip(parts, starts, strict=False)
                if len(own := rows[max(items.start - start, 0) : max(items.stop - start, 0)])
            ]

        return self.batches(range(starts[-1] + 1), find)

    def _classify(self, found: Found, ids: np.ndarray, positions: int) -> Classes | None:
        """Fill in `ids`, and return their classes; or None if there is no room for them."""
        snapshot, workspace = self.snapshot, self.workspace
        if not self._steps:
            for _, hits in found:
                mark_hits(hits, ids)
            return only_ones()
        most = min(positions * len(self._steps), self._spans // _SPANS_A_CLASS) + 1
        joins = Joins(
            np.ones(1, np.int64),
            workspace.empty("join slots", 2 << (most - 1).bit_length(), np.uint32),
            workspace.empty("join parents", most, np.uint32),
            workspace.empty("join numbers", most, np.int64),
        )
        firsts, stops = workspace.empty("joined bounds", (2, most), np.int64)
        firsts[0] = stops[0] = used = 0
        joined = Classes(firsts, stops, workspace.empty("joined", (self._spans, 3), np.uint32))
        for step, ranks in zip(self._steps[::-1], snapshot.ranks.by_step[::-1], strict=True):
            first = int(joins.made[0])
            if not self._join(step, found, joins, ids):
                return None
            new = first + np.argsort(joins.numbers[first : joins.made[0]])
            numbers, in_step = joins.numbers[new], not step.record.accumulates
            for block, inside, base in step.blocks(numbers):
                own = new[inside], numbers[inside] - base
                if (
                    used := spell_out(*own, block, ranks, in_step, joins.parents, joined, used)
                ) < 0:
                    return None
        joined = Classes(firsts[: joins.made[0]], stops[: joins.made[0]], joined.spans[:used])
        if not any(step.record.accumulates for step in self._steps):
            return joined
        room = workspace.empty("added up", (self._spans, 3), np.uint32)
        return added_up(joined, snapshot.width, snapshot.parameters.largest_value, room)

    def _join(self, step: Step, found: Found, joins: Joins, ids: np.ndarray) -> bool:
        joins.slots.fill(0)
        for partition, hits in found:
            if step.record.checksums[partition] is not None:
                layer, bits = step.layer_in(partition), step.band_bits
                for band, inside in in_bands(hits, bits, layer.stop_row, self.workspace):
                    numbers, base = step.numbers(layer, band)
                    if not join_band(inside, numbers, band << bits, base, joins, ids):
                        return False
        return True
