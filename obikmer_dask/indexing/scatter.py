"""The scatter stage: each task turns some input into one run file of super-kmers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from obikmer_dask.indexing.shuffle_files import Run, RunWriter, open_run
from obikmer_dask.kernels.counting.weights import most_weighted, weigh
from obikmer_dask.kernels.evidence.path_stream import first_rows
from obikmer_dask.kernels.sequence.cutter import WINDOW, cut_all, cut_superkmers, new_window
from obikmer_dask.kernels.sequence.entropy import entropy_tables, mark_low_complexity
from obikmer_dask.kernels.sequence.superkmer import EXTRA, origins, spell
from obikmer_dask.parameters import Parameters
from obikmer_dask.reading.blocks import sample_slices
from obikmer_dask.reading.plan import Chunk
from obikmer_dask.runtime.cancel import check_cancelled
from obikmer_dask.store.files import OutputFile, checksum, publishing
from obikmer_dask.store.layer import scheme_of
from obikmer_dask.store.partition import Block
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace, borrow

_LEAST_SEGMENT = 1 << 17  # records; a segment is sorted faster the better it fits the cache
_SLICE_RECORDS = 2048  # aimed at for each partition, so that its reads are not too small


@dataclass(frozen=True)
class Scatter:
    """What the scatter tasks of a job share."""

    scratch: Path
    parameters: Parameters
    task_memory: int


@dataclass(frozen=True)
class Source:
    """A collection as input. `samples` is each column's new number, or -1 to leave it out."""

    snapshot: Snapshot
    samples: list[int]
    keep: Callable[[Block], np.ndarray] | None = None


@contextmanager
def _run_writer(
    path: Path, job: Scatter, width: int, least: int, workspace: Workspace
) -> Iterator[RunWriter]:
    wanted = max(job.parameters.partitions * _SLICE_RECORDS, _LEAST_SEGMENT)
    capacity = max(min(wanted, job.task_memory // 2 // (16 * width + 4)), least)
    with publishing(path) as temporary, OutputFile(temporary, summed=False) as file:
        bits = scheme_of(job.parameters).partition_bits
        writer = RunWriter(file, bits, width, capacity, workspace)
        yield writer
        writer.finish()


def _describe(path: Path) -> Run:
    with open_run(path) as reader:
        return reader.listing()[0]


def _low_complexity(codes: np.ndarray, parameters: Parameters, workspace: Workspace) -> np.ndarray:
    """The positions to skip; an empty array if there is no threshold."""
    threshold, k = parameters.entropy_threshold, parameters.k
    skip = workspace.empty("skip", len(codes) if threshold else 0, np.uint8)
    if threshold:
        mark_low_complexity(codes, k, threshold, entropy_tables(k), skip)
    return skip


def scatter_files(task: tuple[int, tuple[Chunk, ...]], job: Scatter) -> Run:
    """Scatter some chunks of sequence files, unless an earlier try has."""
    number, chunks = task
    # The chunks are in the name, so that a run is never taken for that of another plan.
    path = job.scratch / f"run_{number:06d}_{checksum(repr(chunks).encode()):08x}"
    if not path.exists():
        scheme, window = scheme_of(job.parameters), new_window()
        with borrow("build") as workspace, _run_writer(path, job, 2, WINDOW, workspace) as run:
            for sample, codes in (s for chunk in chunks for s in sample_slices(chunk, scheme.k)):
                check_cancelled()
                skip, start = _low_complexity(codes, job.parameters, workspace), 0
                while start < len(codes):
                    if sample != run.sample or len(run.routes) - run.filled < WINDOW:
                        run.flush()
                        run.sample = sample
                    free = run.records[run.filled :], run.routes[run.filled :]
                    start, made = cut_superkmers(codes, skip, start, scheme, window, *free)
                    run.filled += made
    return _describe(path)


def scatter_partition(task: tuple[int, int], job: Scatter, sources: list[Source]) -> Run:
    """Scatter one partition of one source collection, unless an earlier try has."""
    number, partition = task
    source, path = sources[number], job.scratch / f"run_{number:06d}_part_{partition:05d}"
    if not path.exists():
        least = 2 * most_weighted(source.snapshot.width)
        with borrow("build") as workspace, _run_writer(path, job, 3, least, workspace) as run:
            for block in source.snapshot.partition(partition).blocks():
                check_cancelled()
                _scatter_block(block, source, job.parameters, run, workspace)
    return _describe(path)


def _scatter_block(
    block: Block, source: Source, parameters: Parameters, run: RunWriter, workspace: Workspace
) -> None:
    values, samples = _new_columns(block, source, parameters.mode)
    # The paths are cut afresh, since the new collection may have another m.
    codes, k = spell(block.paths, parameters.k), parameters.k
    skip = _low_complexity(codes, parameters, workspace)
    records, routes = cut_all(codes, scheme_of(parameters), workspace, skip)
    starts = first_rows(block.paths)[:-1] + k * np.arange(len(block.paths))
    positions = origins(records)
    records[:, EXTRA] = positions - k * (np.searchsorted(starts, positions, "right") - 1)  # rows
    since = np.empty(len(samples), np.int64)
    while True:
        free = run.records[run.filled :], run.routes[run.filled :]
        done, made = weigh(records, routes, values, samples, k, *free, since)
        run.filled += made
        if done == len(records):
            return
        records, routes = records[done:], routes[done:]
        run.flush()


def _new_columns(block: Block, source: Source, mode: str) -> tuple[np.ndarray, np.ndarray]:
    """A block's values as the new collection is to have them, and the sample of each column."""
    values, samples = block.values, np.array(source.samples)
    if (samples < 0).any():
        values, samples = values[:, samples >= 0], samples[samples >= 0]
    if mode == "set":
        values, samples = (values.max(axis=1, keepdims=True) != 0).view(np.uint8), samples[:1]
    elif mode == "presence":
        values = (values != 0).view(np.uint8)
    if source.keep is not None:
        values = values * source.keep(block)[:, None]
    return np.ascontiguousarray(values), samples
