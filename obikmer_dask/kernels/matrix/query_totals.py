"""Per-query totals of a sequence query. Query 0 is the one that the block continues."""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.words import low_bits, signed
from obikmer_dask.kernels.jit import kernel
from obikmer_dask.kernels.matrix.class_totals import Rule
from obikmer_dask.kernels.sequence.superkmer import EXTRA, TAIL, length_of


@kernel
def assign_queries(
    records: np.ndarray, starts: np.ndarray, kmers: np.ndarray, renumber: bool
) -> None:
    """Add up the queries' k-mers. With `renumber`, a record's origin becomes its query."""
    query = 0
    for i in range(len(records)):
        position = records[i, EXTRA] & low_bits(32)
        while query < len(starts) and starts[query] <= signed(position):
            query += 1
        if renumber:
            records[i, EXTRA] ^= position ^ uint64(query)
        kmers[query] += length_of(records[i, TAIL])


@kernel
def tally_cells(totals: np.ndarray, kmers: np.ndarray, rule: Rule, tallies: np.ndarray) -> int:
    """Write what a rule reports of (hits, sums) × queries × samples. Return how many tallies."""
    made = 0
    for query in range(len(kmers)):
        hits, least = totals[0, query], 1
        for sample in range(len(hits) if rule.best else 0):
            least = max(least, hits[sample])
        for sample in range(len(hits)):
            if hits[sample] >= least and hits[sample] / kmers[query] >= rule.min_fraction:
                tally = tallies[uint64(made)]
                tally.query, tally.start, tally.stop = query, sample, sample + 1
                tally.hits, tally.sum = hits[sample], totals[1, query, sample]
                made += 1
    return made
