"""Glue together the fragments that have the same k-mer at an open end.

End ``2 * n + side`` belongs to fragment n.
"""

from typing import NamedTuple

import numpy as np
from numpy import int32, uint32, uint64

from obikmer_dask.kernels.bits.intrinsics import multiply_high, prefetch
from obikmer_dask.kernels.bits.wide import Word, bits_in, like
from obikmer_dask.kernels.bits.words import ZERO, signed
from obikmer_dask.kernels.graph.fragment import (
    CYCLE,
    LEFT,
    RIGHT,
    bases_of,
    find_starts,
    first_base,
    is_open,
    make_header,
    outward_kmer,
    read_bases,
    rows_at,
    write_bases,
)
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.sequence.kmer import canonical, fold, mix, reverse_complement
from obikmer_dask.workspace import Workspace

_ALONE, _USED = -1, -2  # in place of a partner
_AHEAD = 16  # ends between a prefetch and its use


class Glued(NamedTuple):
    """Whole unitigs, and the fragments that are still open, with a route for each row."""

    unitigs: np.ndarray
    fragments: np.ndarray
    routes: np.ndarray


@inline
def _key(rows: np.ndarray, row: int, side: int, k: int) -> Word:
    """The canonical k-mer at an open end. A closed end has all ones, which is no k-mer."""
    if is_open(rows[row, 0], side):
        return canonical(outward_kmer(rows, row, side, k), k)
    return ~like(rows, 0)


@kernel
def _read_keys(rows: np.ndarray, starts: np.ndarray, k: int, keys: np.ndarray) -> None:
    for n in range(len(starts)):
        keys[2 * n + LEFT] = _key(rows, starts[n], LEFT, k)
        keys[2 * n + RIGHT] = _key(rows, starts[n], RIGHT, k)


@inline
def _home(key: Word, table: np.ndarray) -> int:
    return signed(multiply_high(mix(fold(key, 0)), uint64(len(table))))


@kernel
def _pair(keys: np.ndarray, table: np.ndarray, partners: np.ndarray) -> None:
    """A slot has the low 32 bits of a key above the number of its end, plus one; or else zero."""
    for end in range(len(keys)):
        prefetch(table, _home(keys[min(end + _AHEAD, len(keys) - 1)], table))
        key, partners[end] = keys[end], _ALONE
        if not ~key:
            continue
        slot = _home(key, table)
        while table[slot]:
            other = signed(uint32(table[slot])) - 1
            if uint32(table[slot] >> 32) == uint32(key) and keys[other] == key:
                partners[end], partners[other] = other, end
                break
            slot = slot + 1 if slot + 1 < len(table) else 0
        else:
            table[slot] = uint64(key) << 32 | uint64(end + 1)


@inline
def _copy(rows: np.ndarray, row: int, side: int, skip: int, target: np.ndarray, at: int) -> int:
    """Copy a fragment as read from one side, less `skip` bases. Return the position after it."""
    bases = bases_of(rows[row, 0])
    while skip < bases:
        count = min(bases - skip, bits_in(rows) >> 1)
        offset = skip if side == LEFT else bases - skip - count
        word = read_bases(rows, first_base(rows, row) + offset, count)
        write_bases(target, at, word if side == LEFT else reverse_complement(word, count), count)
        skip, at = skip + count, at + count
    return at


@inline
def _follow(
    rows: np.ndarray,
    starts: np.ndarray,
    partners: np.ndarray,
    entry: int,
    k: int,
    target: np.ndarray,
    row: int,
) -> uint64:
    """Write the bases of the chain that starts with the end `entry`, and return its header."""
    end, at, skip = entry, first_base(rows, row), 0
    while True:
        at = _copy(rows, starts[end >> 1], end & 1, skip, target, at)
        following = signed(partners[end ^ 1])
        partners[end] = partners[end ^ 1] = _USED
        if following == entry:  # a cycle, whose first k-mer has come again
            return make_header(at - first_base(rows, row) - 1, False, False) | CYCLE
        if following == _ALONE:
            left_open = is_open(rows[starts[entry >> 1], 0], entry & 1)
            right_open = is_open(rows[starts[end >> 1], 0], end & 1 ^ 1)
            return make_header(at - first_base(rows, row), left_open, right_open)
        end, skip = following, k


@inline
def _route(rows: np.ndarray, row: int, k: int, salt: uint64) -> uint32:
    """Draw one open end. A third of all pairs of ends are drawn by both their fragments."""
    least = ~ZERO
    for side in (LEFT, RIGHT):
        if is_open(rows[row, 0], side):
            least = min(least, mix(fold(_key(rows, row, side, k), 0) ^ salt))
    return uint32(mix(least) >> 32)


@kernel
def _chain(
    rows: np.ndarray, starts: np.ndarray, partners: np.ndarray, k: int, turn: int, glued: Glued
) -> tuple[int, int, int]:
    unitigs, fragments, routes = glued
    salt, count, finished, row = mix(uint64(turn + 1)), 0, 0, 0
    for only_cycles_left in (False, True):
        for end in range(len(partners)):
            if partners[end] == _ALONE or (only_cycles_left and partners[end] != _USED):
                header = _follow(rows, starts, partners, end, k, fragments, row)
                fragments[row, 0] = header
                size = rows_at(fragments, row)
                if is_open(header, LEFT) or is_open(header, RIGHT):
                    routes[row : row + size] = _route(fragments, row, k, salt)
                    row += size
                else:
                    for i in range(row, row + size):
                        unitigs[finished] = fragments[i, 0], fragments[i, 1], fragments[i, 2]
                        finished += 1
                    count += 1
    return count, finished, row


def glue(rows: np.ndarray, k: int, turn: int, workspace: Workspace) -> tuple[Glued, int]:
    """Glue what can be glued, and count the unitigs. Each `turn` draws other routes."""
    starts = find_starts(rows, workspace)
    keys = workspace.empty("keys", 2 * len(starts), rows.dtype)
    partners = workspace.empty("partners", len(keys), int32)
    _read_keys(rows, starts, k, keys)
    _pair(keys, workspace.zeros("ends", 2 * len(keys), uint64), partners)
    room = Glued(
        workspace.empty("unitigs", rows.shape, rows.dtype),
        workspace.empty("glued", rows.shape, rows.dtype),
        workspace.empty("routes", len(rows), uint32),
    )
    count, finished, rest = _chain(rows, starts, partners, k, turn, room)
    return Glued(room.unitigs[:finished], room.fragments[:rest], room.routes[:rest]), count
