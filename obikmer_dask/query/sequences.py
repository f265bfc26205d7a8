"""Sequence queries: how many k-mers of each record every sample has."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from obikmer_dask.kernels.matrix.bands import sum_rows
from obikmer_dask.kernels.matrix.query_totals import Streaks, assign_queries, findere
from obikmer_dask.kernels.sequence.cutter import cut_all
from obikmer_dask.kernels.text.tsv import Matches, Strings
from obikmer_dask.parameters import MAX_Z, proportion, whole_number
from obikmer_dask.query.lookup import fill_profile
from obikmer_dask.query.router import by_band
from obikmer_dask.reading.blocks import Block
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace, borrow

_CELLS = 1 << 20  # of queries × samples, or of positions × samples, at a time


@dataclass(frozen=True)
class Question:
    """What to ask of which collection."""

    snapshot: Snapshot
    min_fraction: float
    z: int

    @classmethod
    def checked(cls, snapshot: Snapshot, min_fraction: float, z: int | None) -> "Question":
        z = snapshot.parameters.z if z is None else whole_number("z", z, 1, MAX_Z)
        return cls(snapshot, proportion("min_fraction", min_fraction), z)


@dataclass(frozen=True)
class Answer:
    """The matches of some consecutive records, which are numbered from 0 in each answer."""

    names: Strings
    matches: Matches

    def __len__(self) -> int:
        return len(self.names.bounds) - 1


def answer(question: Question, blocks: Iterable[Block]) -> Iterator[Answer]:
    """Answer for every record of the blocks, in order, as soon as it has ended."""
    snapshot = question.snapshot
    streaks = Streaks(*np.zeros((2, snapshot.width), np.int64))
    name, carried = None, (np.zeros(1, np.int64), *np.zeros((2, 1, snapshot.width), np.int64))
    with borrow("query") as workspace:
        for block in _few_records_each(blocks, max(_CELLS // snapshot.width, 1)):
            totals = _totals(question, block, streaks, workspace)
            for total, earlier in zip(totals, carried, strict=True):
                total[:1] += earlier
            carried = tuple(total[-1:].copy() for total in totals)
            if len(block.starts):
                bounds = np.concatenate([[0], block.name_ends])
                if name is None:  # no record is being continued
                    ended, names = slice(1, -1), Strings(block.names.copy(), bounds[:-1])
                else:
                    letters = np.concatenate([name, block.names])
                    ended, names = (
                        slice(0, -1),
                        Strings(letters, np.append(0, bounds[:-1] + len(name))),
                    )
                name = block.names[bounds[-2] : bounds[-1]].copy()
                yield Answer(names, _matches(question, *(total[ended] for total in totals)))
    if name is not None:
        yield Answer(Strings(name, np.array([0, len(name)])), _matches(question, *carried))


def _few_records_each(blocks: Iterable[Block], most: int) -> Iterator[Block]:
    """Cut blocks between records."""
    for block in blocks:
        firsts = range(most, len(block.starts), most)
        edges = [0, *block.starts[most::most].tolist(), len(block.codes)]
        for first, (start, stop) in zip([0, *firsts], pairwise(edges), strict=True):
            skipped = block.name_ends[first - 1] if first else 0
            ends = block.name_ends[first : first + most] - skipped
            names = block.names[skipped:][: ends[-1] if len(ends) else 0]
            yield Block(
                block.codes[start:stop], block.starts[first : first + most] - start, names, ends
            )


def _totals(
    question: Question, block: Block, streaks: Streaks, workspace: Workspace
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The k-mers, hits and summed counts of the record that a block continues, then of its own."""
    snapshot, codes, starts = question.snapshot, block.codes, block.starts
    kmers = np.zeros(len(starts) + 1, np.int64)
    found, sums = workspace.zeros("totals", (2, len(kmers), snapshot.width), np.int64)
    records, routes = cut_all(codes, snapshot.scheme, workspace)
    assign_queries(records, starts, kmers)
    if question.z == 1:
        for hits in by_band(snapshot, records, routes, workspace):
            sum_rows(*hits, found, sums)
        return kmers, found, sums

    positions, step = len(codes) - snapshot.parameters.k + 1, max(4 * _CELLS // snapshot.width, 1)
    query = 0
    for start in range(0, positions, step):
        profile = workspace.zeros(
            "profile", (min(step, positions - start), snapshot.width), np.uint32
        )
        fill_profile(snapshot, codes[start:], profile, workspace)
        findere(profile, starts[query:] - start, question.z, streaks, found[query:], sums[query:])
        query = int(np.searchsorted(starts, start + len(profile)))
    if query < len(starts):  # the last record has begun, but has no k-mer yet
        streaks.lengths.fill(0)
        streaks.sums.fill(0)
    return kmers, found, sums


def _matches(question: Question, kmers: np.ndarray, found: np.ndarray, sums: np.ndarray) -> Matches:
    cells = np.flatnonzero(found != 0)
    if question.min_fraction:
        fractions = found.reshape(-1)[cells] / kmers[cells // found.shape[1]]
        cells = cells[fractions >= question.min_fraction]
    queries, samples = np.divmod(cells, found.shape[1])
    return Matches(
        queries, samples, kmers[queries], found.reshape(-1)[cells], sums.reshape(-1)[cells]
    )
