"""Write a layer's count or presence array from runs that are grouped by band."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from obikmer_dask.kernels.matrix.bands import OVERFLOW, paint_bits, paint_counts
from obikmer_dask.store import layout
from obikmer_dask.store.files import OutputFile
from obikmer_dask.store.matrix.shard import write_array

Bands = Iterable[tuple[int, np.ndarray]]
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

    def chunks() -> Iterator[tuple[int, np.ndarray]]:
        for number, runs in bands:
            band.fill(0)
            paint_bits(runs, number << bits, band)
            yield number, band

    path = folder / layout.MATRICES["presence"]
    return write_array(path, (rows, band.shape[1]), band.dtype, len(band), chunks())


def write_counts(
    folder: Path, rows: int, columns: int, dtype: np.dtype, bands: Bands
) -> list[OutputFile]:
    """Write the count matrix and its overflow table."""
    bits, top = band_bits(columns), int(np.iinfo(dtype).max)
    band = np.empty((1 << bits, columns), dtype)

    def chunks() -> Iterator[tuple[int, np.ndarray]]:
        for number, runs in bands:
            band.fill(0)
            if paint_counts(runs, number << bits, top, band):
                overflow.write(_overflow_table(runs[runs["value"] >= top], columns))
            yield number, band

    with OutputFile(folder / layout.OVERFLOW) as overflow:
        overflow.write(layout.MAGICS[layout.OVERFLOW])
        path = folder / layout.MATRICES["count"]
        return [overflow, *write_array(path, (rows, columns), dtype, len(band), chunks())]


def _overflow_table(runs: np.ndarray, columns: int) -> np.ndarray:
    lengths = runs["length"].astype(np.int64)
    cells = np.repeat(runs, lengths)
    rows = cells["row"] + np.arange(len(cells)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    table = np.empty(len(cells), OVERFLOW)
    table["position"], table["count"] = rows * columns + cells["column"], cells["value"]
    return table[np.argsort(table["position"])]
