"""The dense layout: a cell for every row and sample, a band of whole rows to a chunk."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from obikmer_dask.kernels.matrix.bands import OVERFLOW, paint_bits, paint_counts
from obikmer_dask.kernels.matrix.canvas import classes_of_rows
from obikmer_dask.kernels.matrix.dictionary import Dictionary
from obikmer_dask.kernels.matrix.equal_rows import run_edges
from obikmer_dask.kernels.matrix.spans import Classes
from obikmer_dask.store import layout
from obikmer_dask.store.files import OutputFile
from obikmer_dask.store.layer import Layer
from obikmer_dask.store.matrix.shard import ShardWriter
from obikmer_dask.store.matrix.step import Step, size_of, stretches_of

Bands = Iterator[tuple[int, np.ndarray]]
"""Each band that is not all zeros: its number and its runs, by increasing number."""

_BAND_CELLS_BITS = 19  # a band of bytes then fits the second-level cache
_MOST_BAND_BITS = 17


def band_bits(columns: int) -> int:
    """The binary logarithm of the rows in a band of so many samples."""
    return min(_BAND_CELLS_BITS - (columns - 1).bit_length(), _MOST_BAND_BITS)


def count_type(census: np.ndarray) -> np.dtype:
    """The narrowest type for 99% of the values, of which `census` need 1, 2 and 4 bytes."""
    fitting = np.cumsum(census)
    return np.dtype(f"<u{1 << int(np.argmax(100 * fitting >= 99 * fitting[-1]))}")


def write_presence(folder: Path, rows: int, columns: int, bands: Bands) -> list[OutputFile]:
    """Write the bit matrix, eight samples to a byte."""
    bits = band_bits(columns)
    band = np.empty((1 << bits, -(-columns // 8)), np.uint8)
    with ShardWriter(folder / layout.MATRICES["presence"], band.dtype, band.shape) as shard:
        for number, runs in bands:
            band.fill(0)
            paint_bits(runs, number << bits, band)
            shard.put(number, 0, band)
        return shard.finish((rows, band.shape[1]))


def write_counts(
    folder: Path, rows: int, columns: int, dtype: np.dtype, bands: Bands
) -> list[OutputFile]:
    """Write the count matrix and its overflow table."""
    bits, top = band_bits(columns), int(np.iinfo(dtype).max)
    band = np.empty((1 << bits, columns), dtype)
    with (
        OutputFile(folder / layout.OVERFLOW) as overflow,
        ShardWriter(folder / layout.MATRICES["count"], dtype, band.shape) as shard,
    ):
        overflow.write(layout.MAGICS[layout.OVERFLOW])
        for number, runs in bands:
            band.fill(0)
            if paint_counts(runs, number << bits, top, band):
                overflow.write(_overflow_table(runs[runs["value"] >= top], columns))
            shard.put(number, 0, band)
        return [overflow, *shard.finish((rows, columns))]


def _overflow_table(runs: np.ndarray, columns: int) -> np.ndarray:
    lengths = runs["length"].astype(np.int64)
    cells = np.repeat(runs, lengths)
    rows = cells["row"] + np.arange(len(cells)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    table = np.empty(len(cells), OVERFLOW)
    table["position"], table["count"] = rows * columns + cells["column"], cells["value"]
    return table[np.argsort(table["position"])]


def read_band(layer: Layer, number: int) -> np.ndarray:
    """A band of a layer's array, with overflows filled in. Presence is still packed."""
    array = layer.array(layout.MATRICES[layer.parameters.mode])
    band = array.chunk(number)
    layer.relax()
    if layer.parameters.mode == "count" and len(overflow := layer.overflow):
        first = number * array.chunk_shape[0] * array.columns
        edges = np.array([first, first + band.size], np.uint64)
        if len(table := overflow[slice(*np.searchsorted(overflow["position"], edges))]):
            wide = np.promote_types(band.dtype, np.min_scalar_type(table["count"].max()))
            band = band.astype(wide, copy=False)
            band.reshape(-1)[table["position"] - edges[0]] = table["count"]
    return band


def unpacked(layer: Layer, rows: np.ndarray) -> np.ndarray:
    """Some rows of such a band, with a column for each sample."""
    if layer.parameters.mode != "presence":
        return rows
    bits = np.unpackbits(rows.reshape(-1), bitorder="little").reshape(len(rows), -1)
    return np.ascontiguousarray(bits[:, : layer.meta["columns"]])


class DenseStep(Step):
    """Finds the classes of a band when it is read, and numbers them from its first row on."""

    @property
    def band_bits(self) -> int:
        return band_bits(len(self.record.columns))

    def _classified(self, layer: Layer, band: int) -> tuple[np.ndarray, Classes]:
        def decode() -> tuple[tuple[np.ndarray, Classes], int]:
            rows, dictionary = read_band(layer, band), Dictionary()
            edges = run_edges(rows)
            runs = classes_of_rows(unpacked(layer, rows.take(edges[:-1], axis=0)))
            numbers = np.repeat(dictionary.add(runs), np.diff(edges))[:, None]
            classes = dictionary.classes.take(np.arange(1, len(dictionary)))
            return (numbers, classes), numbers.nbytes + size_of(classes)

        return self._own.get(layer, ("classes", band), decode)

    def numbers(self, layer: Layer, band: int) -> tuple[np.ndarray, int]:
        return self._classified(layer, band)[0], layer.meta[
            "partition"
        ] << 32 | band << self.band_bits

    def blocks(self, numbers: np.ndarray) -> Iterator[tuple[Classes, slice, int]]:
        bits = self.band_bits
        for key, inside in stretches_of(numbers - 1 >> bits):
            partition, band = divmod(key, 1 << 32 - bits)
            yield self._classified(self.layer_in(partition), band)[1], inside, (key << bits) + 1
