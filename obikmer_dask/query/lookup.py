"""The rows of single k-mers, and of every position of a sequence."""

import numpy as np

from obikmer_dask.kernels.evidence.path_stream import first_rows
from obikmer_dask.kernels.matrix.bands import copy_rows, mark_hits
from obikmer_dask.kernels.sequence.cutter import cut_all
from obikmer_dask.kernels.sequence.routing import locate_records
from obikmer_dask.kernels.sequence.superkmer import lengths, origins, set_single_kmers, spell
from obikmer_dask.query.encoding import as_text
from obikmer_dask.query.router import Cut, batch_bases, by_band, by_class, by_partition, hits_of
from obikmer_dask.reading.blocks import encode_text
from obikmer_dask.store.matrix.classifier import Classifier
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace, borrow

_KMERS = 1 << 20  # looked up together


def answer_type(snapshot: Snapshot) -> np.dtype:
    """The type in which users get the matrix's values."""
    return np.dtype(np.uint32 if snapshot.parameters.mode == "count" else bool)


def _fill(classifier: Classifier, cut: Cut, answers: np.ndarray, columns: list[int] | None) -> None:
    """Write the row of each k-mer hit at its origin."""
    snapshot, workspace = classifier.snapshot, classifier.workspace
    if not snapshot.steps:
        for _, hits in hits_of(snapshot, cut, workspace):
            mark_hits(hits, answers[:, 0])
    elif snapshot.is_dense and columns in (None, [*range(snapshot.width)]):
        for found in by_band(snapshot, cut, workspace):
            copy_rows(*found, answers)
    else:
        picks = snapshot.ranks.everyone if columns is None else snapshot.ranks.picks(columns)
        for batch in by_class(classifier, cut, len(answers)):
            batch.paint(picks, answers)


def lookup(snapshot: Snapshot, kmers: np.ndarray) -> np.ndarray:
    """The row of each encoded k-mer."""
    answers = np.zeros((len(kmers), snapshot.width), answer_type(snapshot))
    with borrow("query") as workspace:
        classifier = Classifier(snapshot, workspace)
        for start in range(0, len(kmers), _KMERS):
            batch = kmers[start : start + _KMERS]
            singles = workspace.empty("singles", (len(batch), 2), kmers.dtype)
            set_single_kmers(singles, batch)
            located = locate_records(singles, len(batch), snapshot.scheme, workspace)
            _fill(classifier, located, answers[start : start + _KMERS], None)
    return answers


def fill_profile(
    snapshot: Snapshot,
    codes: np.ndarray,
    answers: np.ndarray,
    workspace: Workspace,
    columns: list[int] | None = None,
) -> None:
    """Write the row of the k-mer at each position into `answers`, which starts as zeros.

    It has a column for each sample, or for each of `columns`.
    """
    step, classifier = batch_bases(snapshot), Classifier(snapshot, workspace)
    for start in range(0, len(answers), step):
        batch = codes[start : min(start + step, len(answers)) + snapshot.parameters.k - 1]
        cut = cut_all(batch, snapshot.scheme, workspace)
        _fill(classifier, cut, answers[start : start + step], columns)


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
        for partition, members in by_partition(snapshot, (records, routes), workspace):
            found = partition.true_rows(members, workspace) >= 0
            shifts = origins(members) - first_rows(members)[:-1]
            held[np.arange(len(found)) + np.repeat(shifts, lengths(members))] = found
    return held
