"""Find the rows of super-kmers in one layer, with each kind of evidence.

A look-up is a chain of dependent reads from large files. Kernels therefore take a few hundred
super-kmers at a time and move them all one link forward, prefetching the next, so that the cache
misses overlap. Each super-kmer has a mask of *pending* k-mers, which no layer has claimed yet.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.anchor import strand_of
from obikmer_dask.kernels.bits import (
    ONE,
    ZERO,
    first_span,
    low_bits,
    rank,
    rank_block,
    rank_word,
    read_packed,
    signed,
)
from obikmer_dask.kernels.intrinsics import bit_reverse, load_word, prefetch, trailing_zeros
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.kmer import canonical, mix, reverse_complement
from obikmer_dask.kernels.layer import SPLIT_BITS, LayerData, piece_of, split_of
from obikmer_dask.kernels.minimizer import Scheme
from obikmer_dask.kernels.ptrhash import bucket_of, hash_key, slot_of
from obikmer_dask.kernels.superkmer import EXTRA, HEAD, TAIL, flip, kmer_of, length_of, tag_of
from obikmer_dask.kernels.unitig import bases_at, locate, match

LANE = np.dtype(
    [
        ("record", "i8"),
        ("home", "i8"),  # the piece of the record's cell
        ("piece", "i8"),  # that of the k-mer in hand, which differs in a split cell
        ("untried", "u8"),
        ("kmer", "u8"),
        ("hashed", "u8"),
        ("at", "i8"),  # the bucket, then the slot or entry, then the row
        ("found", "i8"),  # the anchor, or the base at which the row starts
    ]
)
"""A super-kmer on its way through a look-up."""

LANES = 128


class Search(NamedTuple):
    """Records of one partition, tagged with their cell, and what has been found of them."""

    records: np.ndarray
    pending: np.ndarray
    hits: np.ndarray
    hit_count: np.ndarray  # one item
    lanes: np.ndarray
    spare_lanes: np.ndarray


@inline
def fingerprint(kmer: uint64, width: int) -> int:
    """Bits of a canonical k-mer that are independent of its slot."""
    return signed(mix(~kmer) >> (64 - width))


@kernel
def fingerprints(kmers: np.ndarray, slots: np.ndarray, width: int, values: np.ndarray) -> None:
    """Put each k-mer's fingerprint in its slot."""
    for i in range(len(kmers)):
        values[slots[i]] = fingerprint(kmers[i], width)


@inline
def _report(search: Search, record: int, mask: uint64, row: int, step: int) -> None:
    """Claim the pending k-mers in `mask`; k-mer i of the record is in ``row + step·i``."""
    mask &= search.pending[record]
    search.pending[record] ^= mask
    while mask:
        start, length = first_span(mask)
        mask &= ~low_bits(start + length)
        lowest = start if step > 0 else start + length - 1
        hit = search.hits[search.hit_count[0]]
        hit.row, hit.origin = row + step * lowest, search.records[record, EXTRA]
        hit.offset, hit.length, hit.step = lowest, length, step
        search.hit_count[0] += 1


@inline
def _align(
    layer: LayerData, piece: np.void, search: Search, record: int, row: int, step: int, k: int
) -> None:
    """Claim what agrees with the unitigs if k-mer i of a record is in ``row + step·i``."""
    head, tail = search.records[record, HEAD], search.records[record, TAIL]
    length = length_of(tail)
    other_head, other_tail = flip(head, tail, k)
    if step < 0:
        head, tail = other_head, other_tail
    agreed = match(layer, piece, row if step > 0 else row - length + 1, head, tail, k)
    if agreed:
        agreed = agreed if step > 0 else bit_reverse(agreed) >> (64 - length)
        _report(search, record, agreed, piece["first_row"] + row, step)


@inline
def _enter(layer: LayerData, search: Search, start: int, lanes: np.ndarray) -> int:
    """Give a lane to each pending record of the batch at `start`. Return how many."""
    count = 0
    for record in range(start, min(start + LANES, len(search.records))):
        lane = lanes[count]
        lane.record, lane.untried = record, search.pending[record]
        lane.home = piece_of(layer.pieces, tag_of(search.records[record, TAIL]) << SPLIT_BITS)
        count += lane.untried != ZERO
    return count


@inline
def _next_slots(layer: LayerData, search: Search, count: int, k: int) -> None:
    """Take each lane's first untried k-mer to its slot, or to -1 if its piece hashes none."""
    for lane in search.lanes[:count]:
        head, tail = search.records[lane.record, HEAD], search.records[lane.record, TAIL]
        lane.kmer = kmer_of(head, tail, trailing_zeros(lane.untried), k)
        kmer, lane.piece = canonical(lane.kmer, k), lane.home
        if layer.pieces[lane.home]["is_split"]:
            cell = layer.pieces[lane.home]["key"] >> SPLIT_BITS
            lane.piece = piece_of(layer.pieces, cell << SPLIT_BITS | split_of(kmer))
        mphf = layer.pieces[lane.piece]["kmer_hash"]
        lane.hashed = hash_key(kmer, mphf["seed"])
        lane.at = bucket_of(lane.hashed, mphf["buckets"])
        prefetch(layer.mphf, mphf["pilots"] + lane.at)
    for lane in search.lanes[:count]:
        piece = layer.pieces[lane.piece]
        mphf = piece["kmer_hash"]
        lane.at = slot_of(layer.mphf, mphf, lane.hashed, lane.at) if mphf["keys"] else -1
        prefetch(layer.evidence, piece["values"] + (lane.at * piece["value_width"] >> 3))


@inline
def _advance(search: Search, count: int) -> int:
    """Strike off the k-mers just tried or claimed, and close up the lanes that have more."""
    kept = 0
    for lane in search.lanes[:count]:
        untried = lane.untried & (lane.untried - ONE) & search.pending[lane.record]
        target = search.lanes[kept]
        target.record, target.home, target.untried = lane.record, lane.home, untried
        kept += untried != ZERO
    return kept


@inline
def _prefetch_start_bits(layer: LayerData, piece: np.void, row: int) -> None:
    prefetch(layer.starts, rank_block(piece["starts"], row))
    prefetch(layer.starts, rank_word(piece["starts"], row))


@inline
def _follow_pointers(layer: LayerData, search: Search, count: int, k: int) -> None:
    """Look up k-mer after k-mer. One that is found settles its neighbours along the unitig."""
    while count:
        _next_slots(layer, search, count, k)
        for lane in search.lanes[:count]:
            if lane.at >= 0:
                piece = layer.pieces[lane.piece]
                row = read_packed(layer.evidence, piece["values"], piece["value_width"], lane.at)
                lane.at = min(row, piece["rows"] - 1)
                _prefetch_start_bits(layer, piece, lane.at)
        for lane in search.lanes[:count]:
            if lane.at >= 0:
                piece = layer.pieces[lane.piece]
                lane.found = locate(layer, piece, lane.at, k)[0]
                prefetch(layer.unitigs, piece["bases"] + (lane.found >> 2))
                prefetch(layer.unitigs, piece["bases"] + (lane.found >> 2) + 8)
        for lane in search.lanes[:count]:
            if lane.at >= 0:
                piece = layer.pieces[lane.piece]
                stored = bases_at(layer, piece, lane.found) >> (64 - 2 * k)
                if (stored == lane.kmer) | (stored == reverse_complement(lane.kmer, k)):
                    step = 1 if stored == lane.kmer else -1
                    row = lane.at - step * trailing_zeros(lane.untried)
                    if lane.untried & (lane.untried - ONE):
                        _align(layer, piece, search, lane.record, row, step, k)
                    else:
                        _report(search, lane.record, lane.untried, piece["first_row"] + row, step)
        count = _advance(search, count)


@kernel
def probe_exact(layer: LayerData, search: Search, k: int) -> None:
    """Claim the pending k-mers that a layer with a pointer in every slot holds."""
    for start in range(0, len(search.records), LANES):
        _follow_pointers(layer, search, _enter(layer, search, start, search.lanes), k)


@inline
def _is_shadowed(layer: LayerData, piece: np.void, kmer: uint64) -> bool:
    first, size = piece["shadowed"], piece["shadowed_count"]
    while size > 1:
        middle = first + 8 * (size >> 1)
        first = middle if load_word(layer.evidence, middle) <= kmer else first
        size -= size >> 1
    return size > 0 and load_word(layer.evidence, first) == kmer


@kernel
def probe_approx(layer: LayerData, search: Search, k: int, only_shadowed: bool) -> None:
    """Claim the pending k-mers whose fingerprint matches, or those listed as shadowed."""
    for start in range(0, len(search.records), LANES):
        count = _enter(layer, search, start, search.lanes)
        while count:
            _next_slots(layer, search, count, k)
            for lane in search.lanes[:count]:
                if lane.at < 0:
                    continue
                piece, kmer = layer.pieces[lane.piece], canonical(lane.kmer, k)
                width = piece["value_width"]
                stored = read_packed(layer.evidence, piece["values"], width, lane.at)
                if stored == fingerprint(kmer, width) and (
                    not only_shadowed or _is_shadowed(layer, piece, kmer)
                ):
                    index = trailing_zeros(lane.untried)
                    row = piece["first_row"] + lane.at - index
                    _report(search, lane.record, ONE << index, row, 1)
            count = _advance(search, count)


@inline
def _try_anchor(
    layer: LayerData, search: Search, lane: np.void, occurrences: uint64, scheme: Scheme
) -> None:
    """Lay each occurrence of a record's minimizer on the anchor."""
    piece, record = layer.pieces[lane["home"]], lane["record"]
    head, tail = search.records[record, HEAD], search.records[record, TAIL]
    while occurrences:
        position = trailing_zeros(occurrences)
        occurrences &= occurrences - ONE
        same = strand_of(head, tail, position, scheme) == lane["found"] & 1
        row = (lane["found"] >> 1) - (position if same else scheme.k - scheme.m - position)
        _align(layer, piece, search, record, row, 1 if same else -1, scheme.k)


@kernel
def probe_sparse(
    layer: LayerData,
    search: Search,
    scheme: Scheme,
    minimizers: np.ndarray,
    occurrences: np.ndarray,
) -> None:
    """Claim pending k-mers through anchors, or pointers where the minimizer is heavy."""
    lanes = search.lanes
    for start in range(0, len(search.records), LANES):
        count, deferred = _enter(layer, search, start, lanes), 0
        for lane in lanes[:count]:
            mphf = layer.pieces[lane.home]["minimizer_hash"]
            lane.hashed = hash_key(uint64(minimizers[lane.record]), mphf["seed"])
            lane.at = bucket_of(lane.hashed, mphf["buckets"])
            prefetch(layer.mphf, mphf["pilots"] + lane.at)
        for lane in lanes[:count]:
            piece = layer.pieces[lane.home]
            mphf = piece["minimizer_hash"]
            lane.at = slot_of(layer.mphf, mphf, lane.hashed, lane.at) if mphf["keys"] else -1
            prefetch(layer.evidence, piece["anchors"] + (lane.at * piece["anchor_width"] >> 3))
        while count:
            kept = 0
            for lane in lanes[:count]:
                piece = layer.pieces[lane.home]
                width = piece["anchor_width"]
                anchor = read_packed(layer.evidence, piece["anchors"], width, max(lane.at, 0))
                if lane.at < 0 or anchor == (1 << width) - 1:
                    target = search.spare_lanes[deferred]
                    deferred += 1
                else:
                    target = lanes[kept]
                    kept += 1
                    _prefetch_start_bits(layer, piece, anchor >> 1)
                    prefetch(layer.evidence, rank_word(piece["more"], lane.at))
                target.record, target.home = lane.record, lane.home
                target.at, target.found = lane.at, anchor
            for lane in lanes[:kept]:
                piece = layer.pieces[lane.home]
                row = max(min((lane.found >> 1) - (scheme.k - scheme.m) // 2, piece["rows"] - 1), 0)
                byte = piece["bases"] + (locate(layer, piece, row, scheme.k)[0] >> 2)
                prefetch(layer.unitigs, byte - 8)
                prefetch(layer.unitigs, byte + 24)
            count = 0
            for lane in lanes[:kept]:
                _try_anchor(layer, search, lane, occurrences[lane.record], scheme)
                piece = layer.pieces[lane.home]
                before, bits = rank(layer.evidence, piece["more"], lane.at)
                entry = piece["minimizer_hash"]["keys"] + before
                goes_on = bool(bits & ONE) & (lane.at < entry) & (entry < piece["anchor_count"])
                prefetch(layer.evidence, piece["anchors"] + (entry * piece["anchor_width"] >> 3))
                target = lanes[count]
                target.record, target.home, target.at = lane.record, lane.home, entry
                count += goes_on & (search.pending[lane.record] != ZERO)
        for i in range(deferred):
            record = search.spare_lanes[i].record
            lanes[i].record, lanes[i].home = record, search.spare_lanes[i].home
            lanes[i].untried = search.pending[record]
        _follow_pointers(layer, search, deferred, scheme.k)
