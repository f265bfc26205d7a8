"""The rows of single k-mers, and of every position of a sequence."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from obikmer_dask.errors import InputError, ParameterError
from obikmer_dask.kernels.evidence.path_stream import first_rows
from obikmer_dask.kernels.matrix.bands import copy_rows
from obikmer_dask.kernels.sequence.cutter import cut_all
from obikmer_dask.kernels.sequence.kmer import encode_kmers
from obikmer_dask.kernels.sequence.routing import locate_records
from obikmer_dask.kernels.sequence.superkmer import HEAD, TAG_BITS, TAIL, lengths, origins, spell
from obikmer_dask.query.router import batch_bases, by_band, by_partition
from obikmer_dask.reading.blocks import encode_text
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace, borrow

Kmers = str | Iterable[str] | np.ndarray

_KMERS = 1 << 20  # looked up together
_STRINGS = 1 << 15  # encoded together


def as_text(sequence: Any) -> str:
    """A sequence given as text, as bytes, or as an object that prints as one, like a Bio.Seq."""
    if isinstance(sequence, bytes | bytearray):
        return sequence.decode(errors="replace")
    if isinstance(sequence, str) or hasattr(sequence, "reverse_complement"):
        return str(sequence)
    raise ParameterError(f"a sequence must be text, not {type(sequence).__name__}")


def _encode_strings(kmers: Sequence[Any], k: int) -> np.ndarray:
    try:
        joined = "-".join(kmers)
    except TypeError:
        return _encode_strings(list(map(as_text, kmers)), k)
    codes, words = encode_text(joined), np.empty(len(kmers), np.uint64)
    # With the right length in all, and no break inside a k-mer, each has the right length.
    if len(codes) != len(kmers) * (k + 1) - 1 or encode_kmers(codes, k, words) >= 0:
        for kmer in kmers:
            if len(letters := encode_text(kmer)) != k:
                raise InputError(f"the k-mer {kmer[:80]!r} has {len(letters)} bases, not {k}")
            if letters.max() > 3:
                raise InputError(f"the k-mer {kmer!r} has a letter other than A, C, G, T or U")
    return words


def encode(kmers: Kmers, k: int) -> np.ndarray:
    """K-mers as ``uint64``, on the strand given."""
    if isinstance(kmers, str | bytes) or not isinstance(kmers, Iterable):
        kmers = [kmers]
    if not (isinstance(kmers, np.ndarray) and kmers.dtype.kind in "iu"):
        listed = kmers if isinstance(kmers, list) else list(kmers)
        if not (listed and all(isinstance(kmer, int | np.integer) for kmer in listed)):
            starts = range(0, len(listed), _STRINGS)
            parts = (_encode_strings(listed[i : i + _STRINGS], k) for i in starts)
            return np.concatenate([np.zeros(0, np.uint64), *parts])
        kmers = np.array(listed, object)
    if kmers.ndim != 1:
        raise ParameterError(f"k-mers must be a one-dimensional array, not {kmers.shape}")
    if len(kmers) and not (int(kmers.min()) >= 0 and int(kmers.max()) < 4**k):
        raise InputError(f"a k-mer of {k} bases is a number from 0 to 4**{k} - 1")
    return kmers.astype(np.uint64, copy=False)


def answer_type(snapshot: Snapshot) -> np.dtype:
    """The type in which users get the matrix's values."""
    return np.dtype(np.uint32 if snapshot.parameters.mode == "count" else bool)


def lookup(snapshot: Snapshot, kmers: np.ndarray) -> np.ndarray:
    """The row of each encoded k-mer."""
    answers = np.zeros((len(kmers), snapshot.width), answer_type(snapshot))
    with borrow("query") as workspace:
        for start in range(0, len(kmers), _KMERS):
            batch = kmers[start : start + _KMERS]
            singles = workspace.empty("singles", (len(batch), 2), np.uint64)
            singles[:, HEAD], singles[:, TAIL] = batch, 1 << TAG_BITS
            located = locate_records(singles, len(batch), snapshot.scheme, workspace)
            for found in by_band(snapshot, *located, workspace):
                copy_rows(*found, answers[start:])
    return answers


def fill_profile(
    snapshot: Snapshot, codes: np.ndarray, answers: np.ndarray, workspace: Workspace
) -> None:
    """Write the row of the k-mer at each position into `answers`, which starts as zeros."""
    step = batch_bases(snapshot)
    for start in range(0, len(answers), step):
        batch = codes[start : min(start + step, len(answers)) + snapshot.parameters.k - 1]
        for found in by_band(snapshot, *cut_all(batch, snapshot.scheme, workspace), workspace):
            copy_rows(*found, answers[start:])


def profile(snapshot: Snapshot, sequence: str) -> np.ndarray:
    """The row of the k-mer at each position."""
    codes = encode_text(as_text(sequence))
    positions = max(len(codes) - snapshot.parameters.k + 1, 0)
    answers = np.zeros((positions, snapshot.width), answer_type(snapshot))
    with borrow("query") as workspace:
        fill_profile(snapshot, codes, answers, workspace)
    return answers


def holds(snapshot: Snapshot, paths: np.ndarray) -> np.ndarray:
    """Whether a collection truly has each k-mer along some paths, whatever its evidence."""
    with borrow("query") as workspace:
        records, routes = cut_all(spell(paths, snapshot.parameters.k), snapshot.scheme, workspace)
        starts = first_rows(records)  # the cut keeps every k-mer, in order
        origins(records)[:], held = starts[:-1], np.zeros(starts[-1], bool)
        for partition, members in by_partition(snapshot, records, routes, workspace):
            found = partition.true_rows(members, workspace) >= 0
            shifts = origins(members) - first_rows(members)[:-1]
            held[np.arange(len(found)) + np.repeat(shifts, lengths(members))] = found
    return held
