"""A partition's matrix as dense bands, when all its steps are dense.

With few samples, or rows that are all different, adding up rows is quicker than finding classes.
"""

from collections.abc import Iterator

import numpy as np

from obikmer_dask.kernels.matrix.equal_rows import run_edges
from obikmer_dask.store.layer import Layer
from obikmer_dask.store.manifest import LayerRecord
from obikmer_dask.store.matrix import dense
from obikmer_dask.store.matrix.step import Shelf


class DenseMatrix:
    """For one thread at a time. Bands have overflows filled in, and presence as 0 and 1."""

    def __init__(self, steps: list[tuple[LayerRecord, Layer]], columns: int, shelf: Shelf) -> None:
        self._steps, self._shelf, self._last = steps, shelf, steps[-1][1]
        self.rows, self.columns = self._last.stop_row, columns
        self.band_bits = dense.band_bits(columns)
        self.band_count = -(-self.rows >> self.band_bits)
        self._version = hash((columns, *(layer.version for _, layer in steps)))
        self._decoded: dict[int, tuple[int, np.ndarray]] = {}  # each step's latest band

    def band(self, number: int) -> np.ndarray:
        """The rows from ``number << band_bits`` on, through the process's cache."""

        def decode() -> tuple[np.ndarray, int]:
            band = self._assemble(number)
            return band, self.columns * band.itemsize << self.band_bits

        return self._shelf.get(self._last, (self._version, number), decode)

    def whole(self) -> np.ndarray:
        """All the rows as one band, through the same cache."""

        def decode() -> tuple[np.ndarray, int]:
            band = self.read(0, self.rows)
            return band, band.nbytes

        return self._shelf.get(self._last, (self._version, "whole"), decode)

    def read(self, start: int, stop: int) -> np.ndarray:
        """One or more consecutive rows, past the cache."""
        first, offset = divmod(start, 1 << self.band_bits)
        bands = map(self._assemble, range(first, -(-stop >> self.band_bits)))
        return np.concatenate([*bands])[offset:][: stop - start]

    def runs(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each band, past the cache: a row of each of its runs, and their lengths."""
        for band in map(self._assemble, range(self.band_count)):
            edges = run_edges(band)
            yield band.take(edges[:-1], axis=0), np.diff(edges)

    def _part(self, record: LayerRecord, layer: Layer, start: int, stop: int) -> np.ndarray:
        """Those of the rows that a step has. Its own bands are no shorter, so they lie in one."""
        number, offset = divmod(start, 1 << dense.band_bits(len(record.columns)))
        if self._decoded.get(record.number, (None,))[0] != number:
            self._decoded[record.number] = number, dense.read_band(layer, number)
        return dense.unpacked(layer, self._decoded[record.number][1][offset:][: stop - start])

    def _assemble(self, number: int) -> np.ndarray:
        start = number << self.band_bits
        stop = min(start + (1 << self.band_bits), self.rows)
        parts = [
            (record, self._part(record, layer, start, stop))
            for record, layer in self._steps
            if start < layer.stop_row
        ]
        record, values = parts[0]
        if len(parts) == 1 and values.shape[1] == self.columns and not record.accumulates:
            return values
        top = self._last.parameters.largest_value
        adds = top > 1 and any(record.accumulates for record, _ in parts)
        dtype = np.uint32 if adds else np.result_type(*{values.dtype for _, values in parts})
        band = np.zeros((stop - start, self.columns), dtype)
        for record, values in parts:
            target = band[: len(values)]
            if record.accumulates:
                total = target[:, record.columns].astype(np.uint64) + values
                target[:, record.columns] = np.minimum(total, top)
            else:
                target[:, record.columns[0] : record.columns[-1] + 1] = values
        return band
