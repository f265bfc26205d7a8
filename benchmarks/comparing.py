"""Reduce outputs to forms in which equal content is equal, whatever its order."""

import hashlib
from collections import Counter
from pathlib import Path

import numpy as np
from pyarrow import csv

from .dna import as_integers, canonical, encode, read_fasta, reverse_complement
from .settings import K


def sorted_digest(dump: Path, *, has_header: bool = True) -> str:
    """Return the length and a hash of a table of k-mers and counts, sorted by k-mer."""
    kmer_column, *count_columns = csv.read_csv(
        dump,
        csv.ReadOptions(skip_rows=int(has_header), autogenerate_column_names=True),
        csv.ParseOptions(delimiter="\t"),
    ).columns
    letters = ("".join(chunk.to_pylist()) for chunk in kmer_column.chunks)
    kmers = np.concatenate([as_integers(encode(text).reshape(-1, K)) for text in letters])
    order = np.argsort(kmers)
    digest = hashlib.sha256(kmers[order])
    for counts in count_columns:
        digest.update(counts.to_numpy().astype(np.uint32)[order])
    return f"{len(kmers):,} k-mers, hash {digest.hexdigest()[:12]}"


def normal_unitigs(fasta: Path) -> Counter[str]:
    """Return the unitigs of a file, each on a fixed strand and, if a cycle, from a fixed start."""
    return Counter(map(_normal_unitig, read_fasta(fasta)))


def _normal_unitig(unitig: str) -> str:
    if unitig[: K - 1] != unitig[1 - K :]:
        return canonical(unitig)
    return min(_from_least_kmer(unitig), _from_least_kmer(reverse_complement(unitig)))


def _from_least_kmer(cycle: str) -> str:
    start = min(range(len(cycle) - K + 1), key=lambda start: cycle[start : start + K])
    return cycle[start:] + cycle[K - 1 : K - 1 + start]
