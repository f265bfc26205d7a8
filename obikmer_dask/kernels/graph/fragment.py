"""Fragments: stretches of unitigs, of any length, end to end in rows of three words.

A fragment starts a row with its header, which is its number of bases, a bit for a whole cycle with
no branch, and a bit for each end. The bases follow, in words of the k-mers' type, from the top. An
end whose bit is set is open: the unitig goes on in the one other fragment that has the same k-mer
at an open end. With no open end, it is a unitig.

Arrays of fragments come from a `Workspace`, as reading and writing touch the word after the last.
"""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.wide import Word, bits_in, by_width, like
from obikmer_dask.kernels.bits.words import ONE, ZERO, signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import reverse_complement
from obikmer_dask.workspace import Workspace

ROW_WORDS = 3
LEFT, RIGHT = 0, 1
FLAG_BITS, CYCLE = 3, uint64(1 << 2)


@inline
def make_header(bases: int, left_open: bool, right_open: bool) -> uint64:
    """The first word of a fragment."""
    return uint64(bases << FLAG_BITS | right_open << RIGHT | left_open << LEFT)


@inline
def bases_of(header: Word) -> int:
    """The length of a fragment."""
    return signed(header >> FLAG_BITS)


@inline
def is_open(header: Word, side: int) -> bool:
    """Whether the unitig goes on at one end."""
    return header >> side & ONE != ZERO


@inline
def is_cycle(header: Word) -> bool:
    """Whether the first k-mer follows the last, with no branch between them."""
    return uint64(header) & CYCLE != ZERO


@inline
def rows_at(rows: np.ndarray, row: int) -> int:
    """The rows that a fragment takes."""
    word_bases = bits_in(rows) >> 1
    return (bases_of(rows[row, 0]) + 4 * word_bases - 1) // (ROW_WORDS * word_bases)


@inline
def first_base(rows: np.ndarray, row: int) -> int:
    """The position, in the whole array, of the first base of the fragment that starts a row."""
    return (row * ROW_WORDS + 1) * (bits_in(rows) >> 1)


@inline
def read_bases(rows: np.ndarray, position: int, count: int) -> Word:
    """From one base to a word of them, with the last lowest."""
    words, bits = rows.flat, bits_in(rows)
    at, shift = position >> by_width(rows, 5, 6), 2 * position & bits - 1
    return (words[at] << shift | words[at + 1] >> 1 >> (bits - 1 - shift)) >> (bits - 2 * count)


@inline
def write_bases(rows: np.ndarray, position: int, bases: Word, count: int) -> None:
    """Write from one base to a word of them, at the expense of what follows."""
    words, bits = rows.flat, bits_in(rows)
    at, shift = position >> by_width(rows, 5, 6), 2 * position & bits - 1
    bases <<= bits - 2 * count
    words[at] = words[at] & ~(~like(rows, 0) >> shift) | bases >> shift
    words[at + 1] = bases << 1 << (bits - 1 - shift)


@inline
def outward_kmer(rows: np.ndarray, row: int, side: int, k: int) -> Word:
    """The k-mer at one end of a fragment, on the strand that leaves by that end."""
    if side == LEFT:
        return reverse_complement(read_bases(rows, first_base(rows, row), k), k)
    return read_bases(rows, first_base(rows, row) + bases_of(rows[row, 0]) - k, k)


@kernel
def _find_starts(rows: np.ndarray, starts: np.ndarray) -> int:
    count = row = 0
    while row < len(rows):
        starts[count] = row
        count += 1
        row += rows_at(rows, row)
    return count


def find_starts(rows: np.ndarray, workspace: Workspace) -> np.ndarray:
    """The row at which each fragment starts."""
    starts = workspace.empty("starts", len(rows), np.int64)
    return starts[: _find_starts(rows, starts)]
