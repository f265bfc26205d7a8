"""Find k-mers through their own slots, which hold a pointer to their row or a fingerprint.

A look-up is a chain of dependent reads from large files. A batch of k-mers therefore moves one link
at a time, prefetching the next, so that the cache misses overlap.
"""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.intrinsics import (
    choose,
    load_like,
    prefetch,
    smaller,
    trailing_zeros,
)
from obikmer_dask.kernels.bits.wide import Word, bits_in
from obikmer_dask.kernels.bits.words import ONE, read_packed, signed
from obikmer_dask.kernels.evidence.directory import LayerData
from obikmer_dask.kernels.evidence.path_stream import (
    bases_at,
    locate,
    prefetch_bases,
    prefetch_row,
    unitigs_of,
)
from obikmer_dask.kernels.evidence.ptrhash import bucket_of, function_of, hash_key, slot_of
from obikmer_dask.kernels.evidence.search import BATCH, Search, align, mask_of, record_of, report
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import fold, mix
from obikmer_dask.kernels.sequence.superkmer import EXTRA, HEAD, TAIL, flip, kmer_of, length_of

_FORWARD, _REVERSE, _HASHED, _OWNER = range(4)  # rows of `Search.words`


@inline
def fingerprint(kmer: Word, width: int) -> int:
    """Bits of a canonical k-mer that are independent of its slot."""
    return signed(mix(~fold(kmer, 0)) >> (64 - width))


@kernel
def fingerprints(kmers: np.ndarray, slots: np.ndarray, width: int, values: np.ndarray) -> None:
    """Put each k-mer's fingerprint in its slot."""
    for i in range(len(kmers)):
        values[slots[i]] = fingerprint(kmers[i], width)


@kernel
def point_to_rows(slots: np.ndarray, values: np.ndarray) -> None:
    """Put each k-mer's row in its slot."""
    for row in range(len(slots)):
        values[slots[row]] = row


@inline
def _take_kmers(probes: np.ndarray, search: Search, only_first: bool, k: int) -> int:
    """Move pending k-mers out of the probes' masks into the batch. Return how many."""
    forward, reverse, owners = search.words[_FORWARD], search.words[_REVERSE], search.words[_OWNER]
    count = uint64(0)
    for number in range(len(probes)):
        probe = probes[number]
        mask = mask_of(probe)
        if not mask:
            continue
        mask = mask & ~(mask - ONE) if only_first else mask & search.pending[record_of(probe)]
        probe[EXTRA] ^= mask
        head, tail = probe[HEAD], probe[TAIL]
        (other_head, other_tail), last = flip(head, tail, k), length_of(tail) - 1
        while mask:
            index = trailing_zeros(mask)
            mask &= mask - ONE
            forward[count] = kmer_of(head, tail, index, k)
            reverse[count] = kmer_of(other_head, other_tail, last - index, k)
            owners[count] = number << 6 | index
            count += ONE
    return signed(count)


@inline
def _find_slots(layer: LayerData, piece: np.void, search: Search, slots: np.ndarray) -> None:
    """The slot of each k-mer of the batch, with its value on the way into the cache."""
    forward, reverse, hashed = search.words[_FORWARD], search.words[_REVERSE], search.words[_HASHED]
    function = function_of(layer.mphf, piece["kmer_hash"])
    values, width = piece["values"], piece["value_width"]
    for i in range(len(slots)):  # loops of their own, since a prefetch keeps them from vectorising
        hashed[i] = hash_key(smaller(forward[i], reverse[i]), function.seed)
    for i in range(len(slots)):
        slots[i] = bucket_of(uint64(hashed[i]), function.buckets)
    for i in range(len(slots)):
        prefetch(function.data, function.pilots + slots[i])
    for i in range(len(slots)):
        slots[i] = slot = slot_of(function, uint64(hashed[i]), slots[i])
        prefetch(layer.evidence, values + (slot * width >> 3))


@inline
def _follow_pointers(
    layer: LayerData, piece: np.void, probes: np.ndarray, search: Search, count: int, k: int
) -> None:
    forward, reverse, owners = search.words[_FORWARD], search.words[_REVERSE], search.words[_OWNER]
    unitigs, rows, positions = unitigs_of(layer, piece, k), search.indices[0], search.indices[1]
    values, width = piece["values"], piece["value_width"]
    _find_slots(layer, piece, search, rows[:count])
    for i in range(count):
        rows[i] = row = min(read_packed(layer.evidence, values, width, rows[i]), unitigs.rows - 1)
        prefetch_row(unitigs, row)
    for i in range(count):
        positions[i] = position = locate(unitigs, rows[i])
        prefetch_bases(unitigs, position, position + k)
    for i in range(count):
        stored = bases_at(unitigs, positions[i], probes) >> (bits_in(probes) - 2 * k)
        if min(stored ^ forward[i], stored ^ reverse[i]):
            continue
        probe, index = probes[uint64(owners[i]) >> 6], signed(owners[i]) & 63
        record, step = record_of(probe), 2 * (stored == forward[i]) - 1
        pending = uint64(search.pending[record])
        if pending == ONE << index:
            report(search, record, pending, unitigs.first_row + rows[i] - step * index, step)
        elif pending >> index & ONE:
            head, tail = probe[HEAD], probe[TAIL]
            other_head, other_tail = flip(head, tail, k)
            superkmer = choose(step > 0, head, other_head), choose(step > 0, tail, other_tail)
            index = choose(step > 0, index, length_of(tail) - 1 - index)
            align(unitigs, search, record, superkmer, step, index, rows[i], positions[i])


@kernel
def probe_pointers(
    layer: LayerData, probes: np.ndarray, offsets: np.ndarray, search: Search, k: int
) -> None:
    """Claim k-mers whose slot points to their own bases.

    Each super-kmer's first k-mer goes ahead: if it is found, the unitig settles the others.
    """
    for number in range(len(layer.pieces)):
        piece, stop = layer.pieces[number], offsets[number + 1]
        for start in range(offsets[number] if piece["kmer_hash"]["keys"] else stop, stop, BATCH):
            batch = probes[start : min(start + BATCH, stop)]
            for turn in range(2):
                count = _take_kmers(batch, search, turn == 0, k)
                _follow_pointers(layer, piece, batch, search, count, k)


@inline
def _is_shadowed(layer: LayerData, piece: np.void, kmer: Word) -> bool:
    first, size = piece["shadowed"], piece["shadowed_count"]
    while size > 1:
        middle = first + (bits_in(kmer) >> 3) * (size >> 1)
        first = choose(load_like(layer.evidence, middle, kmer) <= kmer, middle, first)
        size -= size >> 1
    return size > 0 and load_like(layer.evidence, first, kmer) == kmer


@kernel
def probe_fingerprints(
    layer: LayerData,
    probes: np.ndarray,
    offsets: np.ndarray,
    search: Search,
    k: int,
    only_shadowed: bool,
) -> None:
    """Claim the k-mers whose fingerprint matches, or only those of them listed as shadowed."""
    forward, reverse, owners = search.words[_FORWARD], search.words[_REVERSE], search.words[_OWNER]
    for number in range(len(layer.pieces)):
        piece, stop = layer.pieces[number], offsets[number + 1]
        values, width = piece["values"], piece["value_width"]
        for start in range(offsets[number] if piece["kmer_hash"]["keys"] else stop, stop, BATCH):
            batch = probes[start : min(start + BATCH, stop)]
            slots = search.indices[0, : _take_kmers(batch, search, False, k)]
            _find_slots(layer, piece, search, slots)
            for i in range(len(slots)):
                kmer = min(forward[i], reverse[i])
                if read_packed(layer.evidence, values, width, slots[i]) != fingerprint(kmer, width):
                    continue
                if not only_shadowed or _is_shadowed(layer, piece, kmer):
                    record, index = record_of(batch[uint64(owners[i]) >> 6]), signed(owners[i]) & 63
                    report(search, record, ONE << index, piece["first_row"] + slots[i] - index, 1)
