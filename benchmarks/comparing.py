"""Reduce outputs to forms in which equal content is equal, whatever its order."""

from collections import Counter
from pathlib import Path

import numpy as np
from pandas.util import hash_array
from pyarrow import csv

from .dna import canonical, read_fasta, reverse_complement
from .settings import K


def table_digest(dump: Path, *, has_header: bool = True) -> str:
    """Return the length of a table of k-mers and counts, and the sum of its rows' hashes."""
    options = csv.ReadOptions(skip_rows=int(has_header), autogenerate_column_names=True)
    rows, total = 0, 0
    for batch in csv.open_csv(dump, options, csv.ParseOptions(delimiter="\t")):
        kmers, *counts = batch.columns
        letters = np.frombuffer(kmers.buffers()[2], np.uint8, len(kmers) * len(kmers[0].as_py()))
        cells = np.column_stack([letters.reshape(len(kmers), -1), *counts]).view(np.uint64)
        weights = np.random.default_rng(0).integers(2**64, size=cells.shape[1], dtype=np.uint64)
        rows, total = rows + len(kmers), total + int(hash_array(cells @ (weights | 1)).sum())
    return f"{rows:,} k-mers, hash {total % 2**48:012x}"


def unitigs_apart(first: Path, second: Path, k: int = K) -> int:
    """Count the unitigs that only one of two files has, on either strand and from any start."""
    a, b = (Counter(_normal(each, k) for each in read_fasta(path)) for path in (first, second))
    return ((a - b) + (b - a)).total()


def _normal(unitig: str, k: int) -> str:
    if unitig[: k - 1] != unitig[1 - k :]:
        return canonical(unitig)
    return min(_from_least_kmer(unitig, k), _from_least_kmer(reverse_complement(unitig), k))


def _from_least_kmer(cycle: str, k: int) -> str:
    start = min(range(len(cycle) - k + 1), key=lambda start: cycle[start : start + k])
    return cycle[start:] + cycle[k - 1 : k - 1 + start]
