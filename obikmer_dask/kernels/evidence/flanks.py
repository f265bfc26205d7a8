"""Paths in the order of their minimizers' routes, stored as the bases on either side.

A route gives back 16 bases of its minimizer, the *core*, so a path's place in the order stands for
them (the idea of Brisk: Smith, Martayan, Limasset and Dufresne). Every path is turned so that its
minimizer is canonical. The bases before the core are its *left flank*, those after it its *right
flank*, and its *shape* is a code for the two lengths. The paths of one route are a *group*.

The distinct routes, less the first, are an Elias-Fano code: `buckets` has a range of groups for
each value of the high bits, and `lows` has the rest.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.intrinsics import choose, load_like, load_word
from obikmer_dask.kernels.bits.ranges import RANGES, ranges_of, read_bounds, width_of
from obikmer_dask.kernels.bits.wide import Word, bits_in, by_width, like, ones_like
from obikmer_dask.kernels.bits.words import low_bits, read_packed, signed
from obikmer_dask.kernels.evidence.ptrhash import MPHF
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import reverse_complement
from obikmer_dask.kernels.sequence.minimizer import CORE, Scheme, core_of
from obikmer_dask.kernels.sequence.superkmer import (
    HEAD,
    MAX_KMERS,
    MAX_WIDE_KMERS,
    TAIL,
    length_of,
    make_tail,
)

BLOCK_BITS = 4
"""A block is 16 paths. The row of its first is stored, and the shapes give those of the others."""

MOST_PATHS = 32
"""A larger group is *heavy*: its k-mers are hashed one by one, each to the block that holds it."""

PIECE = np.dtype(
    [
        ("key", "<i8"),
        ("is_split", "<i8"),
        ("first_row", "<i8"),
        ("rows", "<i8"),
        ("paths", "<i8"),
        ("flanks", "<i8"),  # this and the other sections are byte offsets
        ("shapes", "<i8"),
        ("block_rows", "<i8"),
        ("first_route", "<i8"),
        ("lows", "<i8"),
        ("low_width", "<i8"),
        ("buckets", RANGES),
        ("groups", RANGES),  # of each group's paths, less one
        ("repeats", "<u8"),  # bit ``route & 63`` is set if a path has that minimizer twice
        ("kmer_hash", MPHF),  # of the k-mers of heavy groups
        ("values", "<i8"),  # by its slots: the k-mer's block, counted from its group's first
        ("value_width", "<i8"),
    ]
)


class FlankData(NamedTuple):
    """The directory, the three files of a layer as bytes, and its `shape_table`."""

    pieces: np.ndarray
    flanks: np.ndarray
    minimizers: np.ndarray
    mphf: np.ndarray
    shape_table: np.ndarray


class Paths(NamedTuple):
    """A piece's paths. Unlike its entry in the directory, this can stay in registers."""

    layer: FlankData
    flanks: int
    shapes: int
    shape_width: int
    block_rows: int
    first_row: int
    rows: int
    size: int
    longest: int  # the k-mers of a path that lacks no base
    gap: int  # the bases of a k-mer that are not in the core


class Flanks(NamedTuple):
    """A record on the strand of its canonical minimizer."""

    left: Word  # its last base lowest
    right: Word  # its first base highest
    left_length: int
    right_length: int
    step: int  # -1 if that is the other strand, else 1


@cache
def shape_table(k: int, m: int) -> np.ndarray:
    """By shape, the bases that both flanks lack, and the left. Unused codes count as 0."""
    missing, missing_left = np.tril_indices(k - m + 1)
    table = np.zeros((1 << (len(missing) - 1).bit_length(), 2), np.uint8)
    table[: len(missing)] = np.stack([missing, missing_left], 1)
    return table


@inline
def shape_of(flanks: Flanks, scheme: Scheme) -> int:
    """Counts the bases that the flanks lack to be as long as a k-mer allows: both, and the left."""
    missing_left = scheme.k - min(scheme.m, CORE) - flanks.left_length
    missing = missing_left + scheme.k - scheme.m - flanks.right_length
    return (missing * (missing + 1) >> 1) + missing_left


@inline
def flanks_of(head: Word, tail: Word, base: int, scheme: Scheme) -> Flanks:
    """Part a record at a minimizer that all its k-mers hold. What lies past a flank is noise."""
    bits, m, beyond = bits_in(head), scheme.m, max(scheme.m - CORE, 0)
    inside = scheme.k - m - base  # the bases of the head after the minimizer
    mmer, after = uint64(head >> 2 * inside) & low_bits(2 * m), inside + length_of(tail) - 1
    left = head >> 2 * (inside + m)
    right = head << 1 << (bits - 1 - 2 * inside) | tail >> 2 * inside
    other = reverse_complement(mmer, m)
    is_flipped = other < mmer
    turned = choose(is_flipped, reverse_complement(right, bits >> 1), left)
    return Flanks(
        turned << 2 * beyond | min(mmer, other) >> 2 * CORE,
        choose(is_flipped, reverse_complement(left, bits >> 1), right),
        choose(is_flipped, after, base) + beyond,
        choose(is_flipped, base, after),
        1 - 2 * is_flipped,
    )


@inline
def paths_of(layer: FlankData, piece: np.void, scheme: Scheme) -> Paths:
    shapes = piece["shapes"], width_of(len(layer.shape_table) - 1)
    rows = piece["block_rows"], piece["first_row"], piece["rows"], piece["paths"]
    sizes = scheme.k - scheme.m + 1, scheme.k - min(scheme.m, CORE)
    return Paths(layer, piece["flanks"], *shapes, *rows, *sizes)


@inline
def shape_at(paths: Paths, path: int) -> tuple[int, int]:
    """The bases of a path's left flank, and its k-mers."""
    table = paths.layer.shape_table
    shape = uint64(read_packed(paths.layer.minimizers, paths.shapes, paths.shape_width, path))
    return paths.gap - signed(table[shape, 1]), paths.longest - signed(table[shape, 0])


@inline
def _missing_in_four(paths: Paths, first: int, count: int) -> int:
    """The bases that up to four paths lack. Later shapes are read as 0, which lacks none."""
    width, missing = paths.shape_width, 0
    word = load_word(paths.layer.minimizers, paths.shapes + (first * width >> 3))
    word = word >> (first * width & 7) & low_bits(count * width)
    for _ in range(4):
        missing += signed(paths.layer.shape_table[word & low_bits(width), 0])
        word >>= width
    return missing


@inline
def block_row(paths: Paths, block: int) -> int:
    """The first row of a block."""
    return read_packed(paths.layer.minimizers, paths.block_rows, width_of(paths.rows), block)


@inline
def row_at(paths: Paths, path: int) -> int:
    """The first row of a path, counted from the nearer end of its block with no branch."""
    block = path + 8 >> BLOCK_BITS
    end = min(block << BLOCK_BITS, paths.size)
    row = choose(end == paths.size, paths.rows, block_row(paths, block))
    first, count = min(path, end), abs(path - end)
    kmers = count * paths.longest - _missing_in_four(paths, first, min(count, 4))
    kmers -= _missing_in_four(paths, first + 4, max(count - 4, 0))
    return row + choose(path < end, -kmers, kmers)


@inline
def position_of(paths: Paths, path: int, row: int) -> int:
    """The flank bases before a path that starts at a row."""
    return row + path * (paths.gap - 1)


@inline
def _bases_at(paths: Paths, position: int, model: Word) -> Word:
    data, byte, shift = paths.layer.flanks, paths.flanks + (position >> 2), 2 * (position & 3)
    bases, bits = load_like(data, byte, model) >> shift, bits_in(model)
    if 2 * paths.gap + 6 > bits:  # only with m = 1 may a flank reach one more byte
        bases |= like(model, data[uint64(byte + (bits >> 3))]) << 1 << (bits - 1 - shift)
    return bases


@inline
def flanks_at(paths: Paths, position: int, right_length: int, model: Word) -> tuple[Word, Word]:
    """A stored path's left and right flank, as in `Flanks`. The right one is stored first."""
    right = _bases_at(paths, position, model) << 1 << (bits_in(model) - 1 - 2 * right_length)
    return _bases_at(paths, position + right_length, model), right


@inline
def _read_routes(layer: FlankData, piece: np.void, bounds: np.ndarray, routes: np.ndarray) -> bool:
    """The route of each path."""
    buckets = ranges_of(layer.minimizers, piece["buckets"])
    groups = ranges_of(layer.minimizers, piece["groups"])
    in_bucket, in_group = bounds[: buckets.size + 1], bounds[buckets.size + 1 :]
    if not (read_bounds(buckets, in_bucket) and read_bounds(groups, in_group)):
        return False
    width = piece["low_width"]
    for bucket in range(buckets.size):
        for group in range(in_bucket[bucket], in_bucket[bucket + 1]):
            low = read_packed(layer.minimizers, piece["lows"], width, group)
            for path in range(in_group[group] + group, in_group[group + 1] + group + 1):
                routes[path] = piece["first_route"] + (bucket << width | low)
    return True


@kernel
def _read_paths(
    layer: FlankData,
    number: int,
    scheme: Scheme,
    bounds: np.ndarray,
    routes: np.ndarray,
    records: np.ndarray,
) -> bool:
    if not _read_routes(layer, layer.pieces[number], bounds, routes):
        return False
    paths, row = paths_of(layer, layer.pieces[number], scheme), 0
    beyond, longest = max(scheme.m - CORE, 0), by_width(records, MAX_KMERS, MAX_WIDE_KMERS)
    for path in range(len(records)):
        before, length = shape_at(paths, path)
        if length > min(longest, paths.rows - row):
            return False
        inside = paths.gap - before  # the bases of the right flank in the first k-mer
        left, right = flanks_at(paths, position_of(paths, path, row), inside + length - 1, records)
        core = core_of(routes[path], uint64(left) & low_bits(2 * beyond), scheme)
        head = (left << 2 * (scheme.k - paths.gap) | core) << 2 * inside
        head |= right >> 1 >> (bits_in(right) - 1 - 2 * inside)
        records[path, HEAD] = head & ones_like(head, 2 * scheme.k)
        records[path, TAIL] = make_tail(right << 2 * inside, length)
        row += length
    return row == paths.rows


def read_paths(layer: FlankData, number: int, scheme: Scheme, records: np.ndarray) -> bool:
    """Decode a piece's paths into records. Return whether its routes and shapes made sense."""
    piece = layer.pieces[number]
    bounds = np.empty(piece["buckets"]["count"] + piece["groups"]["count"] + 2, np.int64)
    routes = np.empty(len(records), np.uint32)
    return not len(records) or _read_paths(layer, number, scheme, bounds, routes, records)
