"""The sections of a KFF file that hold sequence, to base codes with a count for each k-mer."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.words import signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import BREAK

# Why the decoder has halted.
RUNNING, NEEDS_DATA, FULL, OTHER_SECTION, MALFORMED = range(5)

_RAW, _MINIMIZER, _LF, _GREATER = b"rm\n>"
_LETTERS = np.frombuffer(b"ACGT", np.uint8)
_MOST_COUNT = 2**32 - 1

CURSOR = np.dtype(
    [
        (field, np.int64)
        for field in (
            "k",  # 0 until the variables that a section needs are declared
            "m",
            "most",  # k-mers in a block
            "size_bytes",  # of a block's number of k-mers
            "place_bytes",  # of the place of its minimizer
            "count_bytes",
            "shared",  # bases that this section keeps apart: m, or 0
            "blocks",  # left in this section
            "codes",  # items used in `Decoded`
            "halt",
        )
    ]
)


class Decoded(NamedTuple):
    """The buffers of the decoder."""

    meaning: np.ndarray  # uint8, 4: our code for each of the file's
    minimizer: np.ndarray  # uint8, at least m
    codes: np.ndarray  # uint8: blocks, each followed by a break
    counts: np.ndarray  # uint32, as long: that of the k-mer which starts at each code


@inline
def _number(data: np.ndarray, at: int, size: int) -> int:
    """A big-endian number. One of 2⁶³ or more comes out negative."""
    number = 0
    for i in range(at, at + size):
        number = number << 8 | signed(data[uint64(i)])
    return number


@inline
def _unpack(packed: np.ndarray, first: int, meaning: np.ndarray, codes: np.ndarray) -> None:
    for i in range(len(codes)):
        base = first + i
        codes[uint64(i)] = meaning[uint64(packed[uint64(base >> 2)] >> (6 - 2 * (base & 3)) & 3)]


@inline
def _begin_section(data: np.ndarray, at: int, cursor: Any, out: Decoded) -> int:
    if at < len(data) and data[at] != _RAW and data[at] != _MINIMIZER:
        cursor.halt = OTHER_SECTION
        return at
    has_minimizer = at < len(data) and data[at] == _MINIMIZER
    shared = cursor.m if has_minimizer else 0
    end = at + 1 + (shared + 3) // 4 + 8
    if end > len(data):
        cursor.halt = NEEDS_DATA
        return at
    cursor.shared, cursor.blocks = shared, _number(data, end - 8, 8)
    if cursor.k == 0 or cursor.blocks < 0 or (has_minimizer and shared == 0):
        cursor.halt = MALFORMED
    _unpack(data[at + 1 :], -shared & 3, out.meaning, out.minimizer[:shared])
    return end


@inline
def _decode_block(data: np.ndarray, at: int, cursor: Any, out: Decoded) -> int:
    shared, place_bytes = cursor.shared, cursor.place_bytes if cursor.shared else 0
    sequence = at + cursor.size_bytes + place_bytes
    if sequence > len(data):
        cursor.halt = NEEDS_DATA
        return at
    kmers = _number(data, at, cursor.size_bytes) if cursor.size_bytes else 1
    place, stored = (
        _number(data, sequence - place_bytes, place_bytes),
        kmers + cursor.k - 1 - shared,
    )
    counts = sequence + (stored + 3) // 4
    end = counts + kmers * cursor.count_bytes
    if not (0 < kmers <= cursor.most and 0 <= place <= stored):
        cursor.halt = MALFORMED
    elif end > len(data):
        cursor.halt = NEEDS_DATA
    elif cursor.codes + kmers + cursor.k > len(out.codes):
        cursor.halt = FULL
    if cursor.halt != RUNNING:
        return at
    codes, padding = out.codes[cursor.codes :][: kmers + cursor.k], -stored & 3
    _unpack(data[sequence:], padding, out.meaning, codes[:place])
    for i in range(shared):
        codes[place + i] = out.minimizer[i]
    _unpack(data[sequence:], padding + place, out.meaning, codes[place + shared : -1])
    codes[-1] = BREAK
    for i in range(kmers):
        count = _number(data, counts + i * cursor.count_bytes, cursor.count_bytes)
        out.counts[cursor.codes + i] = min(uint64(count), _MOST_COUNT) if cursor.count_bytes else 1
    cursor.codes += len(codes)
    cursor.blocks -= 1
    return end


@kernel
def decode_sections(data: np.ndarray, cursors: np.ndarray, out: Decoded) -> int:
    """Decode until ``cursors[0].halt`` is set, and return the bytes used."""
    cursor, at = cursors[0], 0
    cursor.halt = RUNNING
    while cursor.halt == RUNNING:
        if cursor.blocks:
            at = _decode_block(data, at, cursor, out)
        else:
            at = _begin_section(data, at, cursor, out)
    return at


@kernel
def blocks_to_fasta(codes: np.ndarray, k: int, text: np.ndarray) -> int:
    """Write each block as a record named by its first k-mer, in up to three bytes a code."""
    written, is_first = 0, True
    for at in range(len(codes)):
        if is_first:
            text[written], text[written + k + 1] = _GREATER, _LF
            for i in range(k):
                text[written + 1 + i] = _LETTERS[codes[at + i]]
            written += k + 2
        is_first = codes[at] == BREAK
        text[written] = _LF if is_first else _LETTERS[codes[at]]
        written += 1
    return written
