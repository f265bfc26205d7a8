"""A partition's matrix, rows × samples, put together from the arrays of its layers.

Each array is one step of a staircase: the samples of one addition, over the rows that existed after
it. Readers see dense bands of the whole, with overflows filled in and presence as 0 and 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from obikmer_dask.kernels.matrix.equal_rows import run_edges
from obikmer_dask.parameters import MAX_COUNT
from obikmer_dask.store.cache import BANDS
from obikmer_dask.store.layer import Layer
from obikmer_dask.store.matrix.dense_writer import band_bits


@dataclass
class Step:
    """A layer's array, and the sample of each of its columns."""

    layer: Layer
    columns: list[int]
    is_addition: bool  # some of the samples are in earlier steps too
    _decoded: tuple[int, np.ndarray] | None = None

    def rows(self, start: int, stop: int) -> np.ndarray:
        """Those of the rows that the array has, presence still packed. They lie in one chunk."""
        array = self.layer.array
        number, offset = divmod(start, array.band_rows)
        if self._decoded is None or self._decoded[0] != number:
            self._decoded = number, self._decode(number)
        return self._decoded[1][offset : offset + stop - start]

    def unpacked(self, rows: np.ndarray) -> np.ndarray:
        """Some of its rows, with a column for each sample."""
        if self.layer.parameters.mode != "presence":
            return rows
        bits = np.unpackbits(rows.reshape(-1), bitorder="little").reshape(len(rows), -1)
        return np.ascontiguousarray(bits[:, : len(self.columns)])

    def _decode(self, number: int) -> np.ndarray:
        array = self.layer.array
        chunk = array.chunk(number)
        self.layer.relax()
        if self.layer.parameters.mode == "presence":
            return chunk
        overflow, first = self.layer.overflow, number * array.band_rows * array.columns
        if len(overflow):
            edges = np.array([first, first + chunk.size], np.uint64)
            table = overflow[slice(*np.searchsorted(overflow["position"], edges))]
            if len(table):
                wide = np.promote_types(chunk.dtype, np.min_scalar_type(table["count"].max()))
                chunk = chunk.astype(wide, copy=False)
                chunk.reshape(-1)[table["position"] - edges[0]] = table["count"]
        return chunk


class Matrix:
    """For one thread at a time. With no steps, in set mode, it is a single column of ones."""

    def __init__(
        self, steps: list[Step], rows: int, columns: int, key: tuple, cache_bytes: int
    ) -> None:
        self.rows, self.columns = rows, columns
        self.band_bits = band_bits(columns)
        self.band_count = -(-rows >> self.band_bits)
        self._steps, self._key, self._cache_bytes = steps, key, cache_bytes

    def band(self, number: int) -> np.ndarray:
        """The rows from ``number << band_bits`` on, through the process's cache."""
        key = (*self._key, number)
        band = BANDS.get(key)
        if band is None:
            band = self._assemble(number)
            BANDS.put(key, band, self.columns * band.itemsize << self.band_bits, self._cache_bytes)
        return band

    def whole(self) -> np.ndarray:
        """All the rows as one band, through the same cache."""
        band = BANDS.get(key := (*self._key, "whole"))
        if band is None:
            band = self.read(0, self.rows)
            BANDS.put(key, band, band.nbytes, self._cache_bytes)
        return band

    def bands(self) -> Iterator[np.ndarray]:
        """Every band in turn, leaving the cache alone. Their types may differ."""
        return map(self._assemble, range(self.band_count))

    def runs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Every band as its runs of equal rows: one row for each run, and their lengths."""
        for number in range(self.band_count):
            rows, parts = self._parts(number)
            edges = run_edges([values for _, values in parts], rows)
            firsts = [(s, v.take(edges[: edges.searchsorted(len(v))], axis=0)) for s, v in parts]
            yield self._join(len(edges) - 1, firsts), edges[1:] - edges[:-1]

    def take(self, rows: np.ndarray) -> np.ndarray:
        """Some rows, in any order."""
        numbers = rows >> self.band_bits
        order = np.argsort(numbers, kind="stable")
        values = np.empty((len(rows), self.columns), np.uint8)
        for members in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            number = int(numbers[members[0]])
            band = self.band(number)
            values = values.astype(np.promote_types(values.dtype, band.dtype), copy=False)
            values[members] = band.take(rows[members] - (number << self.band_bits), axis=0)
        return values

    def read(self, start: int, stop: int) -> np.ndarray:
        """Consecutive rows, leaving the cache alone."""
        bits = self.band_bits
        numbers = range(start >> bits, ((stop - 1) >> bits) + 1)
        return np.concatenate(
            [self._assemble(n)[max(start - (n << bits), 0) : stop - (n << bits)] for n in numbers]
        )

    def _assemble(self, number: int) -> np.ndarray:
        return self._join(*self._parts(number))

    def _parts(self, number: int) -> tuple[int, list[tuple[Step, np.ndarray]]]:
        """How many rows a band has, and what each step holds of them."""
        start = number << self.band_bits
        stop = min(start + (1 << self.band_bits), self.rows)
        reaching = (step for step in self._steps if start < step.layer.array.rows)
        return stop - start, [(step, step.rows(start, stop)) for step in reaching]

    def _join(self, rows: int, stored: list[tuple[Step, np.ndarray]]) -> np.ndarray:
        if not self._steps:
            return np.ones((rows, 1), np.uint8)
        parts = [(step, step.unpacked(values)) for step, values in stored]
        step, values = parts[0]
        if len(parts) == 1 and values.shape[1] == self.columns and not step.is_addition:
            return values
        adds = step.layer.parameters.mode == "count" and any(s.is_addition for s, _ in parts)
        dtype = np.uint32 if adds else np.result_type(*{values.dtype for _, values in parts})
        band = np.zeros((rows, self.columns), dtype)
        for step, values in parts:
            target = band[: len(values)]
            if step.is_addition:
                total = target[:, step.columns].astype(np.uint64) + values
                target[:, step.columns] = np.minimum(total, MAX_COUNT if adds else 1)
            else:
                target[:, step.columns[0] : step.columns[-1] + 1] = values
        return band
