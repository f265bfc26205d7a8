"""Weigh the super-kmers of one sample by a count for each position of their sequence."""

import numpy as np
from numpy import uint32, uint64

from obikmer_dask.kernels.bits.words import signed
from obikmer_dask.kernels.jit import kernel
from obikmer_dask.kernels.sequence.superkmer import EXTRA, HEAD, TAIL, excerpt, length_of, tag_of


@kernel
def weigh_by_position(
    records: np.ndarray,
    routes: np.ndarray,
    counts: np.ndarray,
    sample: int,
    k: int,
    weighted: np.ndarray,
    weighted_routes: np.ndarray,
) -> tuple[int, int]:
    """Cut located records where the count moves, into parts that carry ``sample << 32 | count``.

    A record that is cut also goes whole, with no weight, so that it can be stored as one path.
    Return how many records there was room for, and the parts made.
    """
    made = 0
    for i in range(len(records)):
        head, tail = records[i, HEAD], records[i, TAIL]
        own, length = counts[signed(uint32(records[i, EXTRA])) :], length_of(tail)
        if len(weighted) - made <= length:
            return i, made
        first, start = made, 0
        for stop in range(1, length + 1):
            if stop < length and own[stop] == own[start]:
                continue
            if start == 0 and stop < length:
                weighted[made, HEAD], weighted[made, TAIL], weighted[made, EXTRA] = head, tail, 0
                made += 1
            if own[start]:
                part_head, part_tail = excerpt(head, tail, start, stop - start, k)
                weighted[made, HEAD], weighted[made, TAIL] = part_head, part_tail | tag_of(tail)
                weighted[made, EXTRA] = uint64(sample) << uint64(32) | uint64(own[start])
                made += 1
            start = stop
        weighted_routes[first:made] = routes[i]
    return len(records), made
