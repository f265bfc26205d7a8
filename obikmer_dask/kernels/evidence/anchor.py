"""The anchors of sparse evidence, after SSHash (Pibiri, 2022) and BLight (Marchet et al., 2021).

An anchor is an occurrence of a minimizer in a path: the first row that holds it, the base at which
it starts in that k-mer (5 bits), and whether it is written as its reverse complement (1 bit).
Entry s is the first anchor of the minimizer in slot s. Where bit e of `more` is set, the same
minimizer has another, at entry ``minimizers + rank(e)``. A minimizer with too many is *heavy*: its
entry is all ones, and its k-mers are hashed one by one.
"""

from typing import NamedTuple

import numpy as np
from numpy import int64, uint32, uint64

from obikmer_dask.kernels.bits.intrinsics import trailing_zeros
from obikmer_dask.kernels.bits.words import ONE, pack, ranked_bits, signed
from obikmer_dask.kernels.evidence.ptrhash import Mphf, build_mphf
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import reverse_complement
from obikmer_dask.kernels.sequence.minimizer import Scheme
from obikmer_dask.kernels.sequence.routing import find_minimizers
from obikmer_dask.kernels.sequence.superkmer import HEAD, TAIL, mmer_of
from obikmer_dask.workspace import Workspace

MAX_ANCHORS = 24
ANCHOR_BITS = 6
"""The bits of an anchor below its row."""


class Anchors(NamedTuple):
    """The first level of a piece's sparse evidence."""

    mphf: Mphf
    entries: np.ndarray
    width: int
    size: int
    more: np.ndarray
    heavy: np.ndarray  # the numbers of the paths whose minimizer is


class _Lists(NamedTuple):
    first: np.ndarray  # by slot: the latest anchor
    sizes: np.ndarray  # by slot
    values: np.ndarray  # by anchor
    earlier: np.ndarray  # by anchor: the one before it in its list, or -1
    queue: np.ndarray  # anchors in the order of their entries


@inline
def strand_of(head: uint64, tail: uint64, position: int, scheme: Scheme) -> int:
    """One if the m-mer at a position is not the canonical one. With m odd there is no tie."""
    mmer = mmer_of(head, tail, position, scheme.k, scheme.m)
    return signed(reverse_complement(mmer, scheme.m) < mmer)


@kernel
def _distinct(minimizers: np.ndarray, table: np.ndarray, keys: np.ndarray, ids: np.ndarray) -> int:
    """List the distinct minimizers in `keys`, and give each path the index of its own."""
    count = 0
    for i in range(len(minimizers)):
        minimizer = uint64(minimizers[i])
        slot = signed(uint64(uint32(minimizer * uint64(0x9E3779B1))) * uint64(len(table)) >> 32)
        while table[slot] and keys[table[slot] - 1] != minimizer:
            slot = slot + 1 if slot + 1 < len(table) else 0
        if not table[slot]:
            keys[count] = minimizer
            count += 1
            table[slot] = count
        ids[i] = table[slot] - 1
    return count


@kernel
def _list_anchors(
    paths: np.ndarray,
    starts: np.ndarray,
    occurrences: np.ndarray,
    slots: np.ndarray,
    scheme: Scheme,
    lists: _Lists,
) -> None:
    count = 0
    for i in range(len(paths)):
        remaining, slot = occurrences[i], slots[i]
        while remaining:
            position = trailing_zeros(remaining)
            remaining &= remaining - ONE
            strand = strand_of(paths[i, HEAD], paths[i, TAIL], position, scheme)
            skipped = max(position - (scheme.k - scheme.m), 0)
            row, base = starts[i] + skipped, position - skipped
            lists.values[count] = row << ANCHOR_BITS | base << 1 | strand
            lists.earlier[count], lists.first[slot] = lists.first[slot], count
            lists.sizes[slot] += 1
            count += 1


@kernel
def _lay_out(lists: _Lists, heavy: int, entries: np.ndarray, more: np.ndarray) -> tuple[int, int]:
    """Write the lists level by level. Return the numbers of entries and of set `more` bits."""
    minimizers = count = len(lists.first)
    for slot in range(minimizers):
        lists.queue[slot] = lists.first[slot] if lists.sizes[slot] <= MAX_ANCHORS else -1
    entry = 0
    while entry < count:
        anchor = lists.queue[entry]
        entries[entry] = lists.values[anchor] if anchor >= 0 else heavy
        lists.queue[count] = lists.earlier[anchor] if anchor >= 0 else -1
        more[count - minimizers] = entry
        count += lists.queue[count] >= 0
        entry += 1
    return count, count - minimizers


def build_anchors(
    paths: np.ndarray, starts: np.ndarray, scheme: Scheme, workspace: Workspace
) -> Anchors:
    """Index every occurrence of each path's minimizer. `starts` is the paths' first rows."""
    minimizers, occurrences = find_minimizers(paths, scheme)
    keys, ids = np.empty(len(paths), uint64), np.empty(len(paths), int64)
    count = _distinct(minimizers, workspace.zeros("minimizers", 4 * len(paths), uint32), keys, ids)
    mphf = build_mphf(keys[:count], workspace)
    slots = mphf.slots.take(ids)

    total = int(np.bitwise_count(occurrences).sum()) + 1
    lists = _Lists(
        np.full(count, -1, np.int32), np.zeros(count, np.int32), *np.empty((3, total), np.int32)
    )
    _list_anchors(paths, starts, occurrences, slots, scheme, lists)
    width = (int(starts[-1]) - 1).bit_length() + ANCHOR_BITS
    entries, more = np.empty(total, uint32), np.empty(total, int64)
    size, ones = _lay_out(lists, (1 << width) - 1, entries, more)
    heavy = np.flatnonzero(lists.sizes.take(slots) > MAX_ANCHORS)
    return Anchors(
        mphf, pack(entries[:size], width), width, size, ranked_bits(more[:ones], size), heavy
    )
