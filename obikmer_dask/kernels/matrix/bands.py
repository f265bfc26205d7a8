"""Matrix kernels: from runs of equal counts to dense bands, and from bands to answers.

A *band* is some consecutive rows of a partition's matrix, as a dense array of any unsigned type.
"""

from collections.abc import Iterator

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.grouping import as_words, group
from obikmer_dask.kernels.bits.intrinsics import prefetch, sum_some
from obikmer_dask.kernels.bits.words import low_bits, signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.workspace import Workspace

_PREFETCH_DISTANCE = 12
_LONGEST_STRETCH = 1 << 14

RUN = np.dtype([("row", "u4"), ("length", "u4"), ("column", "u4"), ("value", "u4")])
"""Consecutive rows that have one value in one column."""

HIT = np.dtype(
    [("row", "u4"), ("origin", "u4"), ("offset", "i2"), ("length", "i2"), ("step", "i4")]
)
"""Consecutive rows that match a record: ``row + j`` is its k-mer ``offset + step·j``."""

OVERFLOW = np.dtype([("position", "<u8"), ("count", "<u8")])
"""A count too large for its matrix, at ``row · columns + column``."""


@kernel
def renumber_runs(runs: np.ndarray, rows: np.ndarray, renumbered: np.ndarray) -> int:
    """Move runs from row r to ``rows[r]``, cutting them where those part. Return how many."""
    made = 0
    for run in runs:
        i, stop = signed(run.row), signed(run.row) + signed(run.length)
        while i < stop:
            first = i
            step = -1 if i + 1 < stop and rows[i + 1] < rows[i] else 1
            i += 1
            while i < stop and rows[uint64(i)] == rows[uint64(i - 1)] + step:
                i += 1
            part = renumbered[made]
            part.row, part.length = min(rows[first], rows[i - 1]), i - first
            part.column, part.value = run.column, run.value
            made += 1
    return made


@kernel
def cut_runs(
    runs: np.ndarray,
    first_row: int,
    band_bits: int,
    parts: np.ndarray,
    bands: np.ndarray,
    census: np.ndarray,
) -> int:
    """Shift runs by `first_row` and cut them at the edges of bands. Return how many parts.

    `census` gains the numbers of values that need one, two and four bytes.
    """
    made = 0
    for run in runs:
        census[(run.value >= 0xFF) + signed(run.value >= 0xFFFF)] += run.length
        row = first_row + run.row
        stop = row + run.length
        while row < stop:
            bands[made] = band = row >> band_bits
            part = parts[made]
            part.row, part.length = row, min(stop, (band + 1) << band_bits) - row
            part.column, part.value = run.column, run.value
            row += part.length
            made += 1
    return made


@kernel
def paint_counts(runs: np.ndarray, first_row: int, top: int, band: np.ndarray) -> int:
    """Write runs into a band, `top` for any value that reaches it. Return how many runs did."""
    large = 0
    for run in runs:
        value, start = min(signed(run.value), top), signed(run.row) - first_row
        large += value == top
        for j in range(run.length):
            band[uint64(start + j), run.column] = value
    return large


@kernel
def paint_bits(runs: np.ndarray, first_row: int, band: np.ndarray) -> None:
    """Write runs into a band of packed presence bits."""
    for run in runs:
        bit, start = 1 << (run.column & 7), signed(run.row) - first_row
        for j in range(run.length):
            band[uint64(start + j), uint64(run.column >> 3)] |= bit


@inline
def clip_hit(hit: np.void, first_row: int, band: np.ndarray) -> tuple[int, int]:
    """The rows of a band that a hit covers."""
    start = signed(hit["row"]) - first_row
    return max(start, 0), min(start + hit["length"], len(band))


@inline
def look_ahead(hits: np.ndarray, number: int, first_row: int, band: np.ndarray) -> int:
    """Prefetch the row of a hit that is soon to come, and return its origin."""
    hit = hits[min(number + _PREFETCH_DISTANCE, len(hits) - 1)]
    prefetch(band, (hit["row"] - first_row) * band.shape[1])
    return signed(hit["origin"])


@kernel
def _key_hits(
    hits: np.ndarray, band_bits: int, rows: int, parts: np.ndarray, bands: np.ndarray
) -> int:
    """List each hit once for every band that it touches. Return how many entries that makes."""
    made = 0
    for hit in hits:
        row = signed(hit.row)
        for band in range(row >> band_bits, ((min(row + hit.length, rows) - 1) >> band_bits) + 1):
            if made < len(parts):
                parts[made], bands[made] = hit, band
            made += 1
    return made


def in_bands(
    hits: np.ndarray, band_bits: int, rows: int, workspace: Workspace
) -> Iterator[tuple[int, np.ndarray]]:
    """Each band of an array of so many rows that is hit, with its hits."""
    if rows <= 1 << band_bits:
        yield from [(0, hits)] if len(hits) else ()
        return
    count, room = 2 * len(hits), -1
    while count > room:
        room = count
        parts, grouped = (workspace.empty(name, room, HIT) for name in ("parts", "banded"))
        bands = workspace.empty("bands", room, np.uint32)
        count = _key_hits(hits, band_bits, rows, parts, bands)
    offsets = group(as_words(parts), bands[:count], -(-rows >> band_bits), as_words(grouped))
    for band in np.flatnonzero(np.diff(offsets)).tolist():
        yield band, grouped[offsets[band] : offsets[band + 1]]


def _stretches(rows: np.ndarray, origins: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    hits = np.zeros(len(rows), HIT)
    hits["row"], hits["origin"], hits["length"], hits["step"] = rows, origins, lengths, 1
    return hits


def hits_of_rows(rows: np.ndarray | range, origin: int) -> np.ndarray:
    """Hits that put some rows at the positions from `origin` on."""
    if isinstance(rows, range):
        firsts = np.arange(0, len(rows), _LONGEST_STRETCH)
        return _stretches(firsts + rows.start, firsts + origin, np.diff(firsts, append=len(rows)))
    is_first = np.diff(rows, prepend=-1) != 1
    is_first[::_LONGEST_STRETCH] = True
    firsts = np.flatnonzero(is_first)
    return _stretches(rows[firsts], firsts + origin, np.diff(firsts, append=len(rows)))


@kernel
def mark_hits(hits: np.ndarray, marks: np.ndarray) -> None:
    """Write 1 at the position of each k-mer hit."""
    for hit in hits:
        for j in range(hit.length):
            marks[signed(hit.origin) + hit.offset + hit.step * j] = 1


@kernel
def sum_lengths(hits: np.ndarray, found: np.ndarray) -> None:
    """Add the k-mers of each hit to the query that is its origin."""
    for hit in hits:
        found[hit.origin, 0] += hit.length


@kernel
def add_depths(stretches: np.ndarray, first_row: int, rises: np.ndarray) -> None:
    """Note where each (row, length) starts and stops among the rows from `first_row` on."""
    for i in range(len(stretches)):
        start = signed(stretches[i, 0]) - first_row
        rises[min(max(start, 0), len(rises) - 1)] += 1
        rises[min(max(start + stretches[i, 1], 0), len(rises) - 1)] -= 1


@kernel
def copy_rows(hits: np.ndarray, band: np.ndarray, first_row: int, answers: np.ndarray) -> None:
    """Copy the row of each k-mer hit to its position in `answers`."""
    for number, hit in enumerate(hits):
        prefetch(answers, look_ahead(hits, number, first_row, band) * answers.shape[1])
        start, stop = clip_hit(hit, first_row, band)
        position = signed(hit.origin) + hit.offset + hit.step * (first_row + start - hit.row)
        for row in range(start, stop):
            if band.shape[1] == 1:
                answers[uint64(position), 0] = band[uint64(row), 0]
            else:
                for column in range(band.shape[1]):
                    answers[uint64(position), column] = band[uint64(row), column]
            position += hit.step


@kernel
def note_rows(hits: np.ndarray, rows: np.ndarray) -> None:
    """Write the row of each k-mer hit at its position."""
    for hit in hits:
        for j in range(hit.length):
            rows[signed(hit.origin) + hit.offset + hit.step * j] = signed(hit.row) + j


@inline
def same_rows(band: np.ndarray, first: int, second: int) -> bool:
    """Whether two rows are equal. With no early exit, the loop vectorises."""
    one, other = band[first], band[second]
    difference = one[0] ^ other[0]
    for column in range(len(one)):
        difference |= one[column] ^ other[column]
    return difference == 0


@kernel
def sum_rows(
    hits: np.ndarray, band: np.ndarray, first_row: int, found: np.ndarray, sums: np.ndarray
) -> None:
    """Add, for the query that is each hit's origin, the k-mers and counts of every sample."""
    for number, hit in enumerate(hits):
        look_ahead(hits, number, first_row, band)
        start, stop = clip_hit(hit, first_row, band)
        if band.shape[1] == 1 and len(band) >= 32:  # one vector operation, with no loop to predict
            window = min(start, len(band) - 32)
            total, present = sum_some(band, window, low_bits(stop - start) << (start - window))
            found[hit.origin, 0] += present
            sums[hit.origin, 0] += total
            continue
        query_found, query_sums = found[hit.origin], sums[hit.origin]
        while start < stop:
            equal = 1
            while start + equal < stop and same_rows(band, start, start + equal):
                equal += 1
            values = band[start]
            for column in range(len(values)):
                query_found[column] += equal if values[column] else 0
                query_sums[column] += equal * signed(values[column])
            start += equal
