"""Per-query totals of a sequence query. Query 0 is the one that the block continues."""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.words import low_bits, signed
from obikmer_dask.kernels.jit import kernel
from obikmer_dask.kernels.sequence.superkmer import EXTRA, TAIL, length_of


class Streaks(NamedTuple):
    """For each sample, the matching k-mers just passed, and those of their counts not yet added."""

    lengths: np.ndarray
    sums: np.ndarray


@kernel
def assign_queries(records: np.ndarray, starts: np.ndarray, kmers: np.ndarray) -> None:
    """Make each record's origin its query, not its position, and add up the queries' k-mers."""
    query = 0
    for i in range(len(records)):
        position = records[i, EXTRA] & low_bits(32)
        while query < len(starts) and starts[query] <= signed(position):
            query += 1
        records[i, EXTRA] ^= position ^ uint64(query)
        kmers[query] += length_of(records[i, TAIL])


@kernel
def findere(
    profile: np.ndarray,
    starts: np.ndarray,
    z: int,
    streaks: Streaks,
    found: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Count the positions that lie in a run of at least `z` matches (Robidou and Peterlongo, 2021).

    `starts` is where the queries after the first begin in `profile`.
    """
    lengths, waiting = streaks
    query = 0
    for position in range(len(profile)):
        while query < len(starts) and starts[query] <= position:
            query += 1
            lengths[:], waiting[:] = 0, 0
        for column in range(profile.shape[1]):
            value = signed(profile[position, column])
            lengths[column] = lengths[column] + 1 if value else 0
            waiting[column] = waiting[column] + value if value else 0
            if lengths[column] >= z:
                found[query, column] += z if lengths[column] == z else 1
                sums[query, column] += waiting[column]
                waiting[column] = 0
