"""Super-kmer records: up to 21 consecutive k-mers with one minimizer, in two words.

``HEAD`` is the first k-mer. ``TAIL`` holds, from the top, the 20 bases that may follow it, the
number of k-mers (5 bits), and a tag (19 bits): the cell on the way to a partition, the sample once
there. Some arrays of records have a third word, ``EXTRA``, for a position or a weight.
"""

import numpy as np
from numpy import int64, uint32, uint64

from obikmer_dask.kernels.bits import ONE, THREE, ZERO, first_span, low_bits, signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.kmer import BREAK, reverse_complement
from obikmer_dask.kernels.minimizer import Scheme, cell_of, hash_mmer, route

HEAD, TAIL, EXTRA = 0, 1, 2
MAX_KMERS = 21
TAG_BITS = 19
TAG = uint64((1 << TAG_BITS) - 1)

_LANES = 256  # records whose minimizers are worked out side by side


@inline
def length_of(tail: uint64) -> int:
    """The number of k-mers."""
    return signed(tail >> TAG_BITS) & 31


@inline
def tag_of(tail: uint64) -> int:
    """The cell or the sample."""
    return signed(tail & TAG)


@inline
def make_tail(bases: uint64, length: int) -> uint64:
    """An untagged tail, from the bases that follow the head, at the top of a word."""
    return bases & ~(~ZERO >> (2 * length - 2)) | uint64(length) << TAG_BITS


@inline
def kmer_of(head: uint64, tail: uint64, index: int, k: int) -> uint64:
    """One of the k-mers, as written."""
    return (head << 2 * index | tail >> 1 >> (63 - 2 * index)) & low_bits(2 * k)


@inline
def excerpt(head: uint64, tail: uint64, start: int, length: int, k: int) -> tuple[uint64, uint64]:
    """The untagged record of `length` k-mers, from number `start` on."""
    return kmer_of(head, tail, start, k), make_tail(tail << 2 * start, length)


@inline
def flip(head: uint64, tail: uint64, k: int) -> tuple[uint64, uint64]:
    """The untagged record of the other strand."""
    length = length_of(tail)
    bases = reverse_complement(head, k) << 1 << (63 - 2 * (length - 1))
    return reverse_complement(kmer_of(head, tail, length - 1, k), k), make_tail(bases, length)


@inline
def mmer_of(head: uint64, tail: uint64, position: int, k: int, m: int) -> uint64:
    """The m-mer at a base position, as written."""
    index = max(position + m - k, 0)
    return kmer_of(head, tail, index, k) >> 2 * (k - m - position + index) & low_bits(2 * m)


def lengths(records: np.ndarray) -> np.ndarray:
    """The number of k-mers in each record."""
    return (records[:, TAIL] >> uint64(TAG_BITS)).view(int64) & 31


@kernel
def _expand(records: np.ndarray, k: int, kmers: np.ndarray) -> None:
    mask, top, count = low_bits(2 * k), 2 * k - 2, 0
    for i in range(len(records)):
        forward, tail = records[i, HEAD], records[i, TAIL]
        reverse = reverse_complement(forward, k)
        for _ in range(length_of(tail)):
            kmers[uint64(count)] = min(forward, reverse)
            count += 1
            forward = (forward << 2 | tail >> 62) & mask
            reverse = reverse >> 2 | (~tail >> 62) << top
            tail <<= 2


def canonical_kmers(records: np.ndarray, k: int) -> np.ndarray:
    """The canonical k-mers of records, in order."""
    kmers = np.empty(lengths(records).sum(), uint64)
    _expand(records, k, kmers)
    return kmers


@kernel
def _spell(records: np.ndarray, k: int, codes: np.ndarray) -> None:
    at = 0
    for i in range(len(records)):
        head, tail = records[i, HEAD], records[i, TAIL]
        letters, extra = codes[at:], length_of(tail) - 1
        for j in range(k):
            letters[j] = head >> 2 * (k - 1 - j) & THREE
        for j in range(extra):
            letters[k + j] = tail >> (62 - 2 * j) & THREE
        letters[k + extra] = BREAK
        at += k + extra + 1


def spell(records: np.ndarray, k: int) -> np.ndarray:
    """The base codes of records, each followed by a break."""
    codes = np.empty(lengths(records).sum() + k * len(records), np.uint8)
    _spell(records, k, codes)
    return codes


@kernel
def _select(records: np.ndarray, keep: np.ndarray, k: int, selected: np.ndarray) -> int:
    at = made = 0
    for i in range(len(records)):
        head, tail, mask = records[i, HEAD], records[i, TAIL], ZERO
        for j in range(length_of(tail)):
            mask |= uint64(keep[at + j]) << j
        at += length_of(tail)
        while mask:
            start, length = first_span(mask)
            mask &= ~low_bits(start + length)
            selected[made, HEAD], selected[made, TAIL] = excerpt(head, tail, start, length, k)
            selected[made, TAIL] |= tail & TAG
            made += 1
    return made


def select(records: np.ndarray, keep: np.ndarray, k: int) -> np.ndarray:
    """The parts of records whose k-mers are marked in `keep`, in order and with their tags."""
    selected = np.empty((np.count_nonzero(keep), 2), uint64)
    return selected[: _select(records, keep, k, selected)]


@inline
def _lane_minimizers(
    records: np.ndarray, scheme: Scheme, lanes: np.ndarray, least: np.ndarray, where: np.ndarray
) -> None:
    k, m, count = scheme.k, scheme.m, len(records)
    bases, forward, reverse, last = lanes[0], lanes[1], lanes[2], lanes[3]
    mask, top, longest = low_bits(2 * m), 2 * m - 2, 0
    for i in range(count):
        head, length = records[i, HEAD], length_of(records[i, TAIL])
        forward[i] = head >> 2 * (k - m)
        reverse[i] = reverse_complement(forward[i], m)
        bases[i] = head << (64 - 2 * (k - m))
        last[i] = k - m + length - 1
        least[i], where[i] = 0xFFFFFFFF, 0
        longest = max(longest, length)
    for position in range(k - m + longest):
        if position == k - m:
            for i in range(count):
                bases[i] = records[i, TAIL]
        bit = ONE << position
        for i in range(count):
            ahead, behind, before = forward[i], reverse[i], least[i]
            value = hash_mmer(uint64(min(signed(ahead), signed(behind))), scheme.seed)
            counts = (value <= before) & (position <= signed(last[i]))
            found = where[i]
            where[i] = ((found if value == before else ZERO) | bit) if counts else found
            least[i] = value if counts else before
            forward[i] = (ahead << 2 | bases[i] >> 62) & mask
            reverse[i] = behind >> 2 | (~bases[i] >> 62) << top
            bases[i] <<= 2


@kernel
def _minimizers(
    records: np.ndarray, scheme: Scheme, lanes: np.ndarray, least: np.ndarray, where: np.ndarray
) -> None:
    for start in range(0, len(records), _LANES):
        _lane_minimizers(
            records[start : start + _LANES], scheme, lanes, least[start:], where[start:]
        )


def find_minimizers(records: np.ndarray, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Each record's minimizer hash, and a mask of the base positions at which it occurs."""
    least, where = np.empty(len(records), uint32), np.empty(len(records), uint64)
    _minimizers(records, scheme, np.empty((4, _LANES), uint64), least, where)
    return least, where


@kernel
def _tag_cells(records: np.ndarray, minimizers: np.ndarray, partition_bits: int) -> None:
    for i in range(len(records)):
        minimizers[i] = route(minimizers[i])
        records[i, TAIL] = records[i, TAIL] & ~TAG | cell_of(minimizers[i], partition_bits)


def tag_cells(records: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Tag records with their cells, in place, and return their routes."""
    routes, _ = find_minimizers(records, scheme)
    _tag_cells(records, routes, scheme.partition_bits)
    return routes
