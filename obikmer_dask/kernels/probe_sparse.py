"""Find whole super-kmers through the anchors of their minimizer."""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.anchor import ANCHOR_BITS, strand_of
from obikmer_dask.kernels.bits import ONE, ZERO, low_bits, rank, rank_word, read_packed, signed
from obikmer_dask.kernels.intrinsics import choose, prefetch, trailing_zeros
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.layer import LayerData
from obikmer_dask.kernels.minimizer import Scheme
from obikmer_dask.kernels.ptrhash import bucket_of, function_of, hash_key, slot_of
from obikmer_dask.kernels.search import BATCH, Search, align, record_of
from obikmer_dask.kernels.superkmer import EXTRA, HEAD, MAX_KMERS, TAIL, flip, length_of
from obikmer_dask.kernels.unitig import locate, prefetch_bases, prefetch_row, unitigs_of

_HEADS, _TAILS, _HASHED, _OCCURRENCES, _STRANDS = range(5)  # rows of `Search.words`


@inline
def _first_entries(
    layer: LayerData, piece: np.void, probes: np.ndarray, search: Search, minimizers: np.ndarray
) -> None:
    """The slot of each probe's minimizer, with its anchor on the way into the cache."""
    hashed, entries = search.words[_HASHED], search.indices[1]
    function = function_of(layer.mphf, piece["minimizer_hash"])
    for i in range(len(probes)):
        hashed[i] = word = hash_key(uint64(minimizers[record_of(probes[i])]), function.seed)
        entries[i] = bucket = bucket_of(word, function.buckets)
        prefetch(function.data, function.pilots + bucket)
    for i in range(len(probes)):
        entries[i] = slot = slot_of(function, hashed[i], entries[i])
        prefetch(layer.evidence, piece["anchors"] + (slot * piece["anchor_width"] >> 3))


@inline
def _orient(probes: np.ndarray, search: Search, occurrences: np.ndarray, scheme: Scheme) -> None:
    """Note each probe on both strands, and on which its minimizer stands at each occurrence."""
    heads, tails = search.words[_HEADS], search.words[_TAILS]
    for i in range(len(probes)):
        heads[2 * i], tails[2 * i] = head, tail = probes[i, HEAD], probes[i, TAIL]
        heads[2 * i + 1], tails[2 * i + 1] = flip(head, tail, scheme.k)
        search.words[_OCCURRENCES, i] = rest = occurrences[record_of(probes[i])]
        strands = ZERO
        while rest:
            position = trailing_zeros(rest)
            rest &= rest - ONE
            strands |= uint64(strand_of(head, tail, position, scheme)) << position
        search.words[_STRANDS, i] = strands


@inline
def _follow_chains(
    layer: LayerData, piece: np.void, probes: np.ndarray, search: Search, scheme: Scheme
) -> int:
    """Lay each probe on its anchors, one a round. Return how many have a heavy minimizer."""
    unitigs, span = unitigs_of(layer, piece, scheme.k), scheme.k - scheme.m
    data, offset, width = layer.evidence, piece["anchors"], piece["anchor_width"]
    more, first_level, size = piece["more"], piece["minimizer_hash"]["keys"], piece["anchor_count"]
    owners, entries = search.indices[0], search.indices[1]
    anchors, positions = search.indices[2], search.indices[3]
    count, last_row = 0, unitigs.rows - 1
    for i in range(len(probes)):
        is_light = read_packed(data, offset, width, entries[i]) != (1 << width) - 1
        probes[i, EXTRA] &= ~(low_bits(32) * uint64(is_light))
        owners[uint64(count)], entries[uint64(count)] = i, entries[i]
        count += is_light
    heavy = len(probes) - count
    while count:
        for i in range(count):
            anchors[i] = anchor = read_packed(data, offset, width, entries[i])
            prefetch_row(unitigs, anchor >> ANCHOR_BITS)
            prefetch(data, rank_word(more, entries[i]))
        for i in range(count):
            positions[i] = position = locate(unitigs, min(anchors[i] >> ANCHOR_BITS, last_row))
            prefetch_bases(unitigs, position - 8, position + 2 * scheme.k)
        going_on = 0
        for i in range(count):
            owner, anchor, entry = uint64(owners[i]), anchors[i], entries[i]
            record, row = record_of(probes[owner]), min(anchor >> ANCHOR_BITS, last_row)
            rest = search.words[_OCCURRENCES, owner]
            while rest:
                base = trailing_zeros(rest)
                rest &= rest - ONE
                flipped = (search.words[_STRANDS, owner] >> base ^ uint64(anchor)) & ONE
                side = owner + owner + flipped
                superkmer = search.words[_HEADS, side], search.words[_TAILS, side]
                base = choose(bool(flipped), span + length_of(superkmer[1]) - 1 - base, base)
                index, step = min(base - (anchor >> 1 & 31), MAX_KMERS), 1 - 2 * signed(flipped)
                align(unitigs, search, record, superkmer, step, index, row, positions[i])
            before, bits = rank(data, more, entry)
            following = first_level + before
            prefetch(data, offset + (following * width >> 3))
            owners[uint64(going_on)], entries[uint64(going_on)] = owner, following
            is_sound = (entry < following) & (following < size)
            going_on += bool(bits & ONE) & is_sound & (search.pending[record] != 0)
        count = going_on
    return heavy


@kernel
def probe_anchors(
    layer: LayerData,
    probes: np.ndarray,
    offsets: np.ndarray,
    search: Search,
    scheme: Scheme,
    minimizers: np.ndarray,
    occurrences: np.ndarray,
) -> int:
    """Claim k-mers, and clear the masks of the probes tried. Return how many were not."""
    left = 0
    for number in range(len(layer.pieces)):
        piece, stop = layer.pieces[number], offsets[number + 1]
        if not piece["minimizer_hash"]["keys"]:
            left += stop - offsets[number]
            continue
        for start in range(offsets[number], stop, BATCH):
            batch = probes[start : min(start + BATCH, stop)]
            _first_entries(layer, piece, batch, search, minimizers)
            _orient(batch, search, occurrences, scheme)
            left += _follow_chains(layer, piece, batch, search, scheme)
    return left
