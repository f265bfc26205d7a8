"""Samples that show a cell the same super-kmers, so that only one of them need be counted.

Among many related genomes a cell has a few super-kmers, and nearly every sample is such a *twin* of
an earlier one, its *model*. A chain of sightings is named by its first.
"""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.words import ONE, ZERO, signed
from obikmer_dask.kernels.counting.cell import Cell
from obikmer_dask.kernels.jit import inline
from obikmer_dask.kernels.sequence.kmer import GOLDEN
from obikmer_dask.kernels.sequence.superkmer import length_of

MODEL_BITS = 9
"""The table of models has ``2**MODEL_BITS`` chains, by their hash; -1 is none."""

_LEAST_SAMPLES, _MOST_SIGHTINGS_EACH = 16, 4


@inline
def are_twins_likely(samples: int, sightings: int) -> bool:
    """Whether they are worth looking for. Samples of reads have long chains, all different."""
    return (samples >= _LEAST_SAMPLES) & (sightings <= _MOST_SIGHTINGS_EACH * samples)


@inline
def survey_chain(at: int, cell: Cell) -> tuple[int, int]:
    """A chain's slot in the table of models, and the k-mers of its super-kmers."""
    hashed, kmers = ZERO, 0
    while at >= 0:
        sighting = cell.sightings[uint64(at)]
        hashed = (hashed + uint64(sighting.superkmer) + ONE) * GOLDEN
        kmers += length_of(cell.superkmers[sighting.superkmer].tail)
        at = sighting.next
    return signed(hashed >> (64 - MODEL_BITS)), kmers


@inline
def model_of(at: int, other: int, sightings: np.ndarray, samples: np.ndarray) -> int:
    """The sample of the `other` chain, if it has the same sightings and bounds. Else -1."""
    if other < 0:
        return -1
    model = sightings[uint64(other)].sample
    ours, theirs = samples[sightings[uint64(at)].sample], samples[model]
    is_same = (ours.min_count == theirs.min_count) & (ours.max_count == theirs.max_count)
    while is_same and (at | other) >= 0:
        one, another = sightings[uint64(at)], sightings[uint64(other)]
        is_same = (one.superkmer == another.superkmer) & (one.weight == another.weight)
        at, other = one.next, another.next
    return signed(model) if is_same & (at == other) else -1
