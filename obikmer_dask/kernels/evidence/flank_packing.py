"""Sort a piece's paths by route, and pack their flanks."""

from typing import NamedTuple

import numpy as np
from numpy import int64, uint32, uint64

from obikmer_dask.kernels.bits.intrinsics import choose, popcount
from obikmer_dask.kernels.bits.wide import Word, bits_in, by_width, ones_like
from obikmer_dask.kernels.bits.words import ONE, ZERO, low_bits, signed
from obikmer_dask.kernels.evidence.flanks import flanks_of, shape_of
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.minimizer import CELL_BITS, CORE, Scheme, route
from obikmer_dask.kernels.sequence.routing import find_minimizers, locate_found
from obikmer_dask.kernels.sequence.superkmer import EXTRA, HEAD, TAIL, length_of, tag_of
from obikmer_dask.workspace import Workspace


class Sorted(NamedTuple):
    """A piece's paths by route, each cut so that all its k-mers hold one minimizer."""

    records: np.ndarray  # located, in the order given
    keys: np.ndarray  # ``route << 32 | record``, sorted
    flanks: np.ndarray
    shapes: np.ndarray
    starts: np.ndarray  # the first row of each path, and the number of rows last
    routes: np.ndarray  # of each group
    groups: np.ndarray  # the first path of each, and the number of paths last
    places: np.ndarray  # the row of each k-mer along the paths as they were given


@inline
def _append(words: np.ndarray, position: int, bases: Word) -> None:
    word, shift = uint64(position >> by_width(words, 5, 6)), 2 * position & bits_in(words) - 1
    words[word] |= bases << shift
    words[word + ONE] = bases >> 1 >> (bits_in(words) - 1 - shift)


@kernel
def _pack(scheme: Scheme, out: Sorted) -> int:
    """Fill in all that follows from the records and the keys. Return the number of groups."""
    row, position, groups, previous = 0, 0, ZERO, -1
    for path in range(len(out.keys)):
        record, way = out.records[out.keys[path] & low_bits(32)], signed(out.keys[path] >> 32)
        head, tail = record[HEAD], record[TAIL]
        flanks, length = flanks_of(head, tail, tag_of(tail) >> CELL_BITS, scheme), length_of(tail)
        right = flanks.right >> 1 >> (bits_in(head) - 1 - 2 * flanks.right_length)
        _append(out.flanks, position, right)
        position += flanks.right_length
        _append(out.flanks, position, flanks.left & ones_like(head, 2 * flanks.left_length))
        position += flanks.left_length
        out.shapes[path], out.starts[path] = shape_of(flanks, scheme), row
        out.routes[groups], out.groups[groups] = way, path
        groups, previous = groups + uint64(way != previous), way
        places = out.places[uint32(record[EXTRA]) :]
        first = choose(flanks.step < 0, row + length - 1, row)
        for j in range(length):
            places[j] = first + flanks.step * j
        row += length
    out.starts[len(out.keys)], out.groups[groups] = row, len(out.keys)
    return signed(groups)


@kernel
def _repeats(minimizers: np.ndarray, occurrences: np.ndarray) -> uint64:
    repeats = ZERO
    for i in range(len(minimizers)):
        repeats |= uint64(popcount(occurrences[i]) > 1) << (route(minimizers[i]) & 63)
    return repeats


def sort_paths(
    paths: np.ndarray, rows: int, scheme: Scheme, workspace: Workspace
) -> tuple[Sorted, int]:
    """Lay out paths of so many `rows` in all. Also return the `repeats` of their piece."""
    found = find_minimizers(paths, scheme)
    records, routes = locate_found(paths, *found, rows, scheme, workspace)
    count = len(records)
    keys = routes.astype(uint64) << uint64(32) | np.arange(count, dtype=uint64)
    keys.sort()
    words = -(-(rows + count * (scheme.k - min(scheme.m, CORE) - 1)) // 32)
    out = Sorted(
        records,
        keys,
        flanks=np.zeros(words * 8 // paths.itemsize + 2, paths.dtype),
        shapes=np.empty(count, uint32),
        starts=np.empty(count + 1, int64),
        routes=np.empty(count, uint32),
        groups=np.empty(count + 1, int64),
        places=workspace.empty("places", rows, uint32),
    )
    groups = _pack(scheme, out)
    flanks = out.flanks.view(uint64)[:words]
    out = out._replace(flanks=flanks, routes=out.routes[:groups], groups=out.groups[: groups + 1])
    return out, _repeats(*found)
