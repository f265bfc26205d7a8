"""Find whole super-kmers among the paths that share their minimizer.

A batch of probes moves one step at a time, from route to group to row to flanks, prefetching for
the next. Those whose route the piece lacks drop out on the way.
"""

import numpy as np
from numpy import uint32, uint64

from obikmer_dask.kernels.bits.intrinsics import (
    choose,
    leading_zeros,
    load_word,
    prefetch,
    trailing_zeros,
)
from obikmer_dask.kernels.bits.ranges import range_at, ranges_of, width_of
from obikmer_dask.kernels.bits.wide import Word
from obikmer_dask.kernels.bits.words import ONE, ZERO, low_bits, read_packed, signed
from obikmer_dask.kernels.evidence.flanks import (
    BLOCK_BITS,
    MOST_PATHS,
    FlankData,
    Flanks,
    Paths,
    block_row,
    flanks_at,
    flanks_of,
    paths_of,
    position_of,
    row_at,
    shape_at,
)
from obikmer_dask.kernels.evidence.ptrhash import bucket_of, function_of, hash_key, slot_of
from obikmer_dask.kernels.evidence.search import BATCH, Search, mask_of, record_of, report
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import canonical
from obikmer_dask.kernels.sequence.minimizer import CELL_BITS, Scheme, hash_mmer, route
from obikmer_dask.kernels.sequence.superkmer import (
    EXTRA,
    HEAD,
    TAIL,
    excerpt,
    kmer_of,
    length_of,
    mmer_of,
    tag_of,
)

_OWNERS, _FIRSTS, _STOPS, _WANTED = range(4)  # rows of `Search.indices`
_LEFTS, _RIGHTS, _LENGTHS = range(3)  # rows of `Search.words`


@inline
def _minimizer_of(search: Search, probe: np.ndarray) -> uint32:
    return uint32(search.records[record_of(probe), EXTRA] >> 32)


@inline
def _find_buckets(layer: FlankData, piece: np.void, probes: np.ndarray, search: Search) -> int:
    """Keep the probes whose bucket has groups, with its range and the low bits that they want."""
    buckets, at = ranges_of(layer.minimizers, piece["buckets"]), search.indices
    first_route, lows, width, count = piece["first_route"], piece["lows"], piece["low_width"], ZERO
    for i in range(len(probes)):
        at[_WANTED, i] = signed(route(_minimizer_of(search, probes[i]))) - first_route
    for i in range(len(probes)):
        wanted = at[_WANTED, i]
        bucket = uint64(wanted >> width)
        first, stop = range_at(buckets, signed(min(bucket, uint64(buckets.size - 1))))
        prefetch(layer.minimizers, lows + (first * width >> 3))
        at[_OWNERS, count], at[_FIRSTS, count], at[_STOPS, count] = i, first, stop
        at[_WANTED, count] = uint64(wanted) & low_bits(width)
        count += uint64((first < stop) & (bucket < uint64(buckets.size)))
    return signed(count)


@inline
def _find_groups(layer: FlankData, piece: np.void, search: Search, probes: int) -> int:
    """Keep those whose route is there, with its group. A word of lows is compared at once."""
    lows, width, at, count = piece["lows"], piece["low_width"], search.indices, ZERO
    per_word, reciprocal = 56 // width, (1 << 16) // width + 1
    ones = low_bits(per_word * width) // low_bits(width)
    for i in range(probes):
        group, stop, wanted = at[_FIRSTS, i], at[_STOPS, i], uint64(at[_WANTED, i]) * ones
        while True:
            word = load_word(layer.minimizers, lows + (group * width >> 3)) >> (group * width & 7)
            equal = ((word ^ wanted) - ones) & ~(word ^ wanted) & ones << (width - 1)
            unequal = min(trailing_zeros(equal) * reciprocal >> 16, per_word)
            group += unequal
            if (unequal < per_word) | (group >= stop):
                break
        at[_OWNERS, count], at[_FIRSTS, count] = at[_OWNERS, i], group
        count += uint64(group < stop)
    return signed(count)


@inline
def _find_paths(paths: Paths, piece: np.void, search: Search, probes: int) -> None:
    """Give each the range of its group's paths, and in `_WANTED` the row of the first."""
    data, at = paths.layer.minimizers, search.indices
    groups = ranges_of(data, piece["groups"])
    for i in range(probes):
        group = at[_FIRSTS, i]
        first, stop = range_at(groups, group)
        at[_FIRSTS, i], at[_STOPS, i] = first + group, stop + group + 1
        block = first + group >> BLOCK_BITS
        prefetch(data, paths.shapes + ((first + group) * paths.shape_width >> 3))
        prefetch(data, paths.block_rows + (block * width_of(paths.rows) >> 3))
    for i in range(probes):
        at[_WANTED, i] = row = row_at(paths, at[_FIRSTS, i])
        byte = paths.flanks + (position_of(paths, at[_FIRSTS, i], row) >> 2)
        prefetch(paths.layer.flanks, byte)
        prefetch(paths.layer.flanks, byte + 32)


@inline
def _turn(probes: np.ndarray, search: Search, count: int, scheme: Scheme) -> None:
    """Note the flanks of each, in a loop that vectorises."""
    lefts, rights, lengths = search.words[_LEFTS], search.words[_RIGHTS], search.words[_LENGTHS]
    for i in range(count):
        probe = probes[uint64(search.indices[_OWNERS, i])]
        lefts[i], rights[i] = probe[HEAD], probe[TAIL]
    for i in range(count):
        flanks = flanks_of(lefts[i], rights[i], tag_of(rights[i]) >> CELL_BITS, scheme)
        lefts[i], rights[i] = flanks.left, flanks.right
        lengths[i] = flanks.step << 16 | flanks.left_length << 8 | flanks.right_length


@inline
def _turned(search: Search, i: int) -> Flanks:
    lengths = signed(search.words[_LENGTHS, i])
    bases = search.words[_LEFTS, i], search.words[_RIGHTS, i]
    return Flanks(*bases, lengths >> 8 & 255, lengths & 255, lengths >> 16)


@inline
def _compare(
    paths: Paths,
    search: Search,
    record: uint64,
    query: Flanks,
    start: int,
    candidates: tuple[int, int, int],
) -> None:
    """Claim what `query`, the record from k-mer `start` on, shares with some paths.

    They are given as the first, its row, and the one after the last.
    """
    first, row, stop = candidates
    position, falls = position_of(paths, first, row), query.step >> 1  # a mask: LLVM would branch
    for path in range(first, stop):
        left_length, length = shape_at(paths, path)
        if row < 0 or row + length > paths.rows:  # only in a damaged file
            return
        right_length = paths.gap + length - 1 - left_length
        left, right = flanks_at(paths, position, right_length, query.left)
        before = min(trailing_zeros(left ^ query.left) >> 1, left_length, query.left_length)
        after = min(leading_zeros(right ^ query.right) >> 1, right_length, query.right_length)
        if before + after >= paths.gap:
            lowest = (query.right_length - after) & falls | (query.left_length - before) & ~falls
            mask = low_bits(before + after - paths.gap + 1) << (start + lowest)
            origin = row + left_length - query.left_length - query.step * start
            origin += (query.left_length + query.right_length - paths.gap) & falls
            report(search, record, mask, paths.first_row + origin, query.step)
            if not search.pending[record]:
                return
        row, position = row + length, position + left_length + right_length


@inline
def _block_of(paths: Paths, piece: np.void, kmer: Word) -> int:
    """The block of a heavy group, counted from its first, that may hold a canonical k-mer."""
    function = function_of(paths.layer.mphf, piece["kmer_hash"])
    if not function.keys:
        return paths.size
    hashed = hash_key(kmer, function.seed)
    slot = slot_of(function, hashed, bucket_of(hashed, function.buckets))
    return read_packed(paths.layer.mphf, piece["values"], piece["value_width"], slot)


@inline
def _in_block(paths: Paths, group: tuple[int, int, int], further: int) -> tuple[int, int, int]:
    """The paths of a group in one of its blocks, as `_compare` takes them. There may be none."""
    first, row, stop = group
    block = (first >> BLOCK_BITS) + further
    if block << BLOCK_BITS >= stop:
        return 0, 0, 0
    row = choose(further > 0, block_row(paths, block), row)
    return max(block << BLOCK_BITS, first), row, min(block + 1 << BLOCK_BITS, stop)


@inline
def _next_occurrence(probe: np.ndarray, minimizer: uint32, start: int, scheme: Scheme) -> int:
    """The first base from `start` on at which the minimizer occurs again, or -1."""
    head, tail, k, m = probe[HEAD], probe[TAIL], scheme.k, scheme.m
    for base in range(start, k - m + length_of(tail)):
        hashed = hash_mmer(canonical(mmer_of(head, tail, base, k, m), m), scheme.seed)
        if hashed == minimizer and base != tag_of(tail) >> CELL_BITS:
            return base
    return -1


@inline
def _claim(
    paths: Paths, piece: np.void, search: Search, probe: np.ndarray, i: int, scheme: Scheme
) -> None:
    """Lay a probe on its group, by each occurrence of the minimizer if a path has several."""
    k, at, record, query = scheme.k, search.indices, record_of(probe), _turned(search, i)
    group = at[_FIRSTS, i], at[_WANTED, i], at[_STOPS, i]
    untried, start, base = mask_of(probe), 0, -1
    compared = ZERO  # of a heavy group's first 64 blocks, since absent k-mers lead to any of them
    while True:
        if group[2] - group[0] <= MOST_PATHS:
            candidates, untried = group, ZERO
        else:
            kmer = canonical(kmer_of(probe[HEAD], probe[TAIL], trailing_zeros(untried), k), k)
            block, untried = _block_of(paths, piece, kmer), untried & untried - ONE
            bit = choose(block < 64, ONE << (block & 63), ZERO)
            candidates = (0, 0, 0) if compared & bit else _in_block(paths, group, block)
            compared |= bit
        _compare(paths, search, record, query, start, candidates)
        pending = mask_of(probe) & uint64(search.pending[record])
        if not pending:
            return
        untried &= pending
        while not untried:
            minimizer = _minimizer_of(search, probe)
            if not piece["repeats"] >> (route(minimizer) & 63) & ONE:
                return
            base = _next_occurrence(probe, minimizer, base + 1, scheme)
            if base < 0:
                return
            start = max(base - (k - scheme.m), 0)  # these k-mers hold that occurrence
            length = min(length_of(probe[TAIL]), base + 1) - start
            head, tail = excerpt(probe[HEAD], probe[TAIL], start, length, k)
            query = flanks_of(head, tail, base - start, scheme)
            untried, compared = pending & low_bits(length) << start, ZERO


@kernel
def probe_flanks(
    layer: FlankData, probes: np.ndarray, offsets: np.ndarray, search: Search, scheme: Scheme
) -> None:
    """Claim the k-mers that the paths hold."""
    at = search.indices
    for number in range(len(layer.pieces)):
        piece, stop = layer.pieces[number], offsets[number + 1]
        for start in range(offsets[number] if piece["rows"] else stop, stop, BATCH):
            batch, paths = probes[start : min(start + BATCH, stop)], paths_of(layer, piece, scheme)
            count = _find_groups(layer, piece, search, _find_buckets(layer, piece, batch, search))
            _find_paths(paths, piece, search, count)
            _turn(batch, search, count, scheme)
            for i in range(count):
                _claim(paths, piece, search, batch[uint64(at[_OWNERS, i])], i, scheme)
