"""Write back the reads that match a collection, or those that do not.

The two files of a pair are not cut at the same reads. So a first stage leaves a verdict for each
read in scratch files, and a second copies each chunk by the verdicts of its reads and their mates.
"""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from obikmer_dask.errors import InputError
from obikmer_dask.output.destination import Output
from obikmer_dask.output.export import export
from obikmer_dask.output.scratch import shared_folder
from obikmer_dask.query.file_queries import answer_chunk, planned
from obikmer_dask.query.sequences import Question
from obikmer_dask.reading.inputs import Inputs
from obikmer_dask.reading.plan import Chunk
from obikmer_dask.reading.records import copy_records
from obikmer_dask.runtime.execution import Execution
from obikmer_dask.store.files import publishing


@dataclass(frozen=True)
class Bait:
    """A read matches if it has `min_hits` in one of the `samples`, and the question's fraction."""

    question: Question
    samples: list[int]
    min_hits: int

    @property
    def is_any_hit(self) -> bool:
        """Whether it makes no difference which samples have a k-mer, so that no matrix is read."""
        width, rule = self.question.snapshot.width, self.question.rule
        one_is_enough = self.min_hits == 1 and not rule.min_fraction
        return rule.z == 1 and len(self.samples) == width and (one_is_enough or width == 1)


@dataclass(frozen=True)
class _Verdicts:
    """For each side of the pairs, the number of the first read of each chunk, then the total."""

    folder: Path
    firsts: list[np.ndarray]
    interleaved: bool
    invert: bool

    def of_side(self, side: int, start: int, stop: int) -> np.ndarray:
        firsts, parts = self.firsts[side], [np.zeros(0, bool)]
        for chunk in np.flatnonzero((firsts[:-1] < stop) & (firsts[1:] > start)).tolist():
            verdicts = np.load(_verdict_file(self.folder, side, chunk), mmap_mode="r")
            parts.append(verdicts[max(start - firsts[chunk], 0) : stop - firsts[chunk]])
        return np.concatenate(parts)

    def keep(self, start: int, stop: int) -> np.ndarray:
        """Which of some reads to write. A pair matches if either read does."""
        if self.interleaved:
            pairs = self.of_side(0, start & ~1, (stop + 1) & ~1).reshape(-1, 2).any(axis=1)
            return np.repeat(pairs, 2)[start & 1 :][: stop - start] != self.invert
        sides = [self.of_side(side, start, stop) for side in range(len(self.firsts))]
        return np.any(sides, axis=0) != self.invert


def _verdict_file(folder: Path, side: int, chunk: int) -> Path:
    return folder / f"{side}_{chunk}.npy"


def _judge(task: tuple[int, int, Chunk], bait: Bait, folder: Path) -> int:
    side, number, chunk = task
    verdicts, question = [np.zeros(0, bool)], bait.question
    before = question.snapshot.ranks.picks(bait.samples).before
    if bait.is_any_hit:
        question = replace(question, any_sample=True)
    for part in answer_chunk(chunk, question):
        tallies = part.tallies
        is_chosen = before[tallies["stop"]] > before[tallies["start"]]
        enough = is_chosen & (tallies["hits"] >= bait.min_hits)
        verdicts.append(np.bincount(tallies["query"][enough], minlength=len(part)) > 0)
    with publishing(_verdict_file(folder, side, number)) as path, path.open("xb") as file:
        np.save(file, np.concatenate(verdicts))
    return sum(map(len, verdicts))


def _copy(task: tuple[Chunk, int, int], file: BinaryIO, verdicts: _Verdicts) -> int:
    chunk, start, stop = task
    keep = verdicts.keep(start, stop)
    copy_records(chunk, keep, file)
    return int(keep.sum())


def filter_reads(
    bait: Bait,
    sides: list[tuple[Inputs, Output]],
    interleaved: bool,
    invert: bool,
    execution: Execution,
) -> int:
    """Filter one or two sides into their outputs. Return the reads written to each."""
    with ExitStack() as stack:
        session = stack.enter_context(execution.session(reads=[bait.question.snapshot.root]))
        outputs = [output for _, output in sides]
        plans = [stack.enter_context(planned(i, outputs, session)) for i, _ in sides]
        chunks = [[chunk for task in plan for chunk in task] for plan in plans]
        folder = stack.enter_context(shared_folder(session, outputs[0]))
        tasks = [(side, n, chunk) for side, own in enumerate(chunks) for n, chunk in enumerate(own)]
        sizes = iter(session.map("match", _judge, tasks, bait, folder))
        firsts = [np.cumsum([0, *(next(sizes) for _ in own)]) for own in chunks]
        _check_pairs(chunks, [int(own[-1]) for own in firsts], interleaved)
        verdicts = _Verdicts(folder, firsts, interleaved, invert)
        for output, own, edges in zip(outputs, chunks, firsts, strict=True):
            items = zip(own, edges[:-1].tolist(), edges[1:].tolist(), strict=True)
            written = export(session, "copy", _copy, items, output, verdicts)
    return sum(written)


def _check_pairs(chunks: list[list[Chunk]], totals: list[int], interleaved: bool) -> None:
    names = [own[0].source.name if own else "an empty file" for own in chunks]
    if len(set(totals)) > 1:
        raise InputError(
            f"{names[0]} has {totals[0]:,} reads and {names[1]} has {totals[1]:,}, "
            "so they are not pairs; filter them one at a time"
        )
    if interleaved and totals[0] % 2:
        raise InputError(f"{names[0]} has an odd number of reads, so it is not interleaved pairs")
    for own in chunks:
        if len({chunk.is_reads for chunk in own}) > 1:
            raise InputError(f"{names[0]}: FASTA and FASTQ inputs cannot share an output file")
