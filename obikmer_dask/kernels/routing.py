"""The minimizers and routes of records that have already been cut.

Arrays here are position × record, so that each step is one vector operation over many records.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint32, uint64

from obikmer_dask.kernels.bits import low_bits
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.kmer import reverse_complement
from obikmer_dask.kernels.minimizer import Scheme, cell_of, hash_windows, route
from obikmer_dask.kernels.superkmer import EXTRA, HEAD, TAG, TAG_BITS, TAIL, length_of

_LANES = 128
_POSITIONS = 53  # a record has at most 51 bases


class _Lanes(NamedTuple):
    coming: np.ndarray  # each record's bases from the 17th on, 16 to a row
    forward: np.ndarray
    reverse: np.ndarray
    hashes: np.ndarray


@inline
def _load(records: np.ndarray, k: int, lanes: _Lanes) -> int:
    """Spread records over the lanes. Return the most k-mers that any has."""
    most = 0
    for i in range(len(records)):
        head, tail = records[i, HEAD], records[i, TAIL]
        first, second = head << (64 - 2 * k) | tail >> 2 * k, tail << (64 - 2 * k)
        lanes.forward[i], lanes.reverse[i] = first >> 32, reverse_complement(first >> 32, 16)
        lanes.coming[0, i], lanes.coming[1, i], lanes.coming[2, i] = first, second >> 32, second
        most = max(most, length_of(tail))
    return most


@inline
def _slide(lanes: _Lanes, positions: int) -> None:
    """Give each later position the 16 bases that start there, and their reverse complement."""
    for position in range(positions - 1):
        bases, before = lanes.coming[position >> 4], position * _LANES
        windows, moved = lanes.forward[before:], lanes.forward[before + _LANES :]
        for i in range(len(bases)):
            moved[i] = windows[i] << 2 | bases[i] >> 30
            bases[i] <<= 2
    reverse, moved, forward = lanes.reverse, lanes.reverse[_LANES:], lanes.forward[_LANES:]
    for i in range((positions - 1) * _LANES):
        moved[i] = reverse[i] >> 2 | (forward[i] ^ uint32(3)) << 30


@kernel
def _minimizers(
    records: np.ndarray, scheme: Scheme, lanes: _Lanes, minimizers: np.ndarray, masks: np.ndarray
) -> None:
    span, hashes = scheme.k - scheme.m, lanes.hashes
    for start in range(0, len(records), _LANES):
        batch, least = records[start : start + _LANES], minimizers[start:]
        positions = span + _load(batch, scheme.k, lanes)
        _slide(lanes, positions + 16 * (scheme.m > 16))
        hash_windows(lanes.forward, lanes.reverse, positions * _LANES, _LANES, scheme, hashes)
        so_far, next_so_far = lanes.forward, lanes.forward[_LANES:]  # the least up to each position
        so_far[:_LANES] = 0xFFFFFFFF
        for i in range(positions * _LANES):
            next_so_far[i] = min(so_far[i], hashes[i])
        for i in range(len(batch)):
            least[i] = so_far[(span + length_of(batch[i, TAIL])) * _LANES + i]
        where = masks[start : start + _LANES]
        for position in range(positions):
            row = hashes[position * _LANES :]
            for i in range(len(where)):
                where[i] |= uint64(row[i] == least[i]) << position
        for i in range(len(where)):
            where[i] &= low_bits(span + length_of(batch[i, TAIL]))


def _least_hashes(records: np.ndarray, scheme: Scheme, masks: np.ndarray) -> np.ndarray:
    minimizers, windows = np.empty(len(records), uint32), np.empty((3, _POSITIONS * _LANES), uint32)
    _minimizers(records, scheme, _Lanes(np.empty((4, _LANES), uint32), *windows), minimizers, masks)
    return minimizers


def find_minimizers(records: np.ndarray, scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Each record's minimizer hash, and a mask of the base positions at which it occurs."""
    masks = np.zeros(len(records), uint64)
    return _least_hashes(records, scheme, masks), masks


@kernel
def _tag_cells(records: np.ndarray, minimizers: np.ndarray, partition_bits: int) -> None:
    for i in range(len(records)):
        minimizers[i] = route(minimizers[i])
        records[i, TAIL] = records[i, TAIL] & ~TAG | cell_of(minimizers[i], partition_bits)


@kernel
def as_records(kmers: np.ndarray, records: np.ndarray) -> None:
    """Make each k-mer a record of three words, the last of them its position."""
    for i in range(len(kmers)):
        records[i, HEAD], records[i, TAIL], records[i, EXTRA] = kmers[i], 1 << TAG_BITS, i


def tag_cells(records: np.ndarray, scheme: Scheme) -> np.ndarray:
    """Tag records with their cells, in place, and return their routes."""
    routes = _least_hashes(records, scheme, np.zeros(0, uint64))
    _tag_cells(records, routes, scheme.partition_bits)
    return routes
