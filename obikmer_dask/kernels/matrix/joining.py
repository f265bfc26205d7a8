"""Join the classes that a k-mer has in the arrays of several layers into one.

A batch has a class for each combination that it meets. Each is made from one met before, its
*parent*, and a class of the next layer. Layers go from the last to the first, whose ranks are the
lowest, so a class is its own spans and then those of its parent.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.words import ONE, signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.matrix.bands import clip_hit, look_ahead
from obikmer_dask.kernels.matrix.spans import Classes, copy_class, put_span, span_at

_MULTIPLIER = uint64(0x9E3779B97F4A7C15)


class Joins(NamedTuple):
    """The classes of a batch, by id. Id 0 is the empty class."""

    made: np.ndarray  # one item
    slots: np.ndarray  # open addressing, for the ids that the layer in hand has made
    parents: np.ndarray
    numbers: np.ndarray  # in that layer


@inline
def _id_of(joins: Joins, parent: int, number: int) -> int:
    """Zero if it is new and there is no room for it."""
    mask = uint64(len(joins.slots) - 1)
    slot = (uint64(number) + (uint64(parent) << 44) + uint64(parent << 20)) * _MULTIPLIER >> 38
    while joins.slots[slot & mask]:
        known = signed(joins.slots[slot & mask])
        if joins.numbers[known] == number and joins.parents[known] == parent:
            return known
        slot += ONE
    new = joins.made[0]
    if new == len(joins.parents):
        return 0
    joins.slots[slot & mask], joins.parents[new], joins.numbers[new] = new, parent, number
    joins.made[0] += 1
    return new


@kernel
def join_band(
    hits: np.ndarray, band: np.ndarray, first_row: int, base: int, joins: Joins, ids: np.ndarray
) -> bool:
    """Join the id at each position hit with its row's class, ``base + band[row, 0]``.

    Return whether there was room.
    """
    for i, hit in enumerate(hits):
        look_ahead(hits, i, first_row, band)
        start, stop = clip_hit(hit, first_row, band)
        position = signed(hit.origin) + hit.offset + hit.step * (first_row + start - hit.row)
        parent = number = joined = 0
        for row in range(start, stop):
            if (ids[uint64(position)] != parent) | (band[uint64(row), 0] != number):
                parent, number = signed(ids[uint64(position)]), signed(band[uint64(row), 0])
                joined = _id_of(joins, parent, base + number) if number else parent
                if number and not joined:
                    return False
            ids[uint64(position)] = joined
            position += hit.step
    return True


@kernel
def spell_out(
    ids: np.ndarray,
    numbers: np.ndarray,
    block: Classes,
    ranks: np.ndarray,
    in_step: bool,
    parents: np.ndarray,
    joined: Classes,
    at: int,
) -> int:
    """Write the spans of some ids, which have these `numbers` in a block of a layer's classes.

    `ranks` turns the layer's ranks into the collection's; if `in_step`, they rise by one. Return
    the place after the spans, or -1 if there is no room.
    """
    for i in range(len(ids)):
        own, parent = range(block.firsts[numbers[i]], block.stops[numbers[i]]), parents[ids[i]]
        most = len(own) if in_step else len(ranks)
        if at + most + joined.stops[parent] - joined.firsts[parent] > len(joined.spans):
            return -1
        joined.firsts[ids[i]] = at
        for span in own:
            start, stop, value = span_at(block.spans, span)
            if in_step:
                at = put_span(joined.spans, at, ranks[0] + start, ranks[0] + stop, value)
            else:
                for rank in ranks[start:stop]:
                    at = put_span(joined.spans, at, rank, rank + 1, value)
        joined.stops[ids[i]] = at = copy_class(joined, parent, joined.spans, at)
    return at
