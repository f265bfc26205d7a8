"""What leads from a route to the flanks of sorted paths: its sections, and the heavy k-mers."""

import numpy as np
from numpy import int64, uint32, uint64

from obikmer_dask.kernels.bits.ranges import width_of, write_ranges, write_samples
from obikmer_dask.kernels.bits.words import low_bits, pack_into, signed
from obikmer_dask.kernels.evidence.flank_packing import Sorted
from obikmer_dask.kernels.evidence.flanks import BLOCK_BITS, MOST_PATHS
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.superkmer import HEAD, TAIL, length_of


@inline
def _fill_buckets(routes: np.ndarray, width: int, bounds: np.ndarray, lows: np.ndarray) -> int:
    """Split the routes. Return the number of buckets, whose bounds must start as zeros."""
    for group in range(len(routes)):
        offset = uint64(routes[group] - routes[0])
        bounds[(offset >> width) + uint64(1)], lows[group] = group + 1, offset & low_bits(width)
    buckets = (signed(routes[-1] - routes[0]) >> width) + 1
    for bucket in range(buckets):
        bounds[bucket + 1] = max(bounds[bucket], bounds[bucket + 1])
    return buckets


@kernel
def _index(
    laid: Sorted,
    shape_width: int,
    piece: np.void,
    offset: int,
    scratch: tuple[np.ndarray, np.ndarray],
    words: np.ndarray,
) -> int:
    (bounds, lows), groups = scratch, len(laid.routes)
    # This width leaves between 2/3 and 4/3 of a bucket for each route.
    width = min(width_of(3 * signed(laid.routes[-1] - laid.routes[0]) // (4 * groups)), 31)
    buckets = _fill_buckets(laid.routes, width, bounds, lows)
    at = write_ranges(bounds[: buckets + 1], piece["buckets"], offset, words, 0)
    piece["first_route"], piece["low_width"], piece["lows"] = laid.routes[0], width, offset + 8 * at
    at += pack_into(lows, width, words[at:])
    for group in range(groups + 1):
        bounds[group] = laid.groups[group] - group
    at = write_ranges(bounds[: groups + 1], piece["groups"], offset, words, at)
    piece["block_rows"] = offset + 8 * at
    at += write_samples(laid.starts, words[at:])
    piece["shapes"] = offset + 8 * at
    return at + pack_into(laid.shapes, shape_width, words[at:])


def index_sections(laid: Sorted, shape_width: int, piece: np.void, offset: int) -> np.ndarray:
    """The words of the sections, entered in `piece` as if they were written at a byte offset."""
    groups = len(laid.routes)
    scratch = np.zeros(2 * groups + 2, int64), np.empty(groups, uint32)
    words = np.zeros(len(laid.keys) + 16, uint64)
    return words[: _index(laid, shape_width, piece, offset, scratch, words)]


@kernel
def _list_heavy(laid: Sorted, records: np.ndarray, blocks: np.ndarray) -> tuple[int, int]:
    paths = kmers = 0
    for group in range(len(laid.routes)):
        first, stop = laid.groups[group], laid.groups[group + 1]
        for path in range(first, stop if stop - first > MOST_PATHS else first):
            record = laid.records[laid.keys[path] & low_bits(32)]
            records[paths, HEAD], records[paths, TAIL] = record[HEAD], record[TAIL]
            length = length_of(record[TAIL])
            blocks[kmers : kmers + length] = (path >> BLOCK_BITS) - (first >> BLOCK_BITS)
            paths, kmers = paths + 1, kmers + length
    return paths, kmers


def heavy_paths(laid: Sorted) -> tuple[np.ndarray, np.ndarray]:
    """The paths of heavy groups, and each of their k-mers' block, counted from its group's."""
    records = np.empty((len(laid.keys), 2), laid.records.dtype)
    blocks = np.empty(len(laid.places), uint32)
    paths, kmers = _list_heavy(laid, records, blocks)
    return records[:paths], blocks[:kmers]
