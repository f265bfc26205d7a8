"""The sequences of a task. Small FASTA files are parsed as one text, since each start costs."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import groupby, pairwise

import numpy as np

from obikmer_dask.errors import InputError
from obikmer_dask.reading.blocks import parse_blocks, read_blocks, sample_slices
from obikmer_dask.reading.formats.fastx import FASTA
from obikmer_dask.reading.source import BEGINNING, Chunk
from obikmer_dask.reading.text import PIECE_BYTES, Text, read_small


def task_slices(chunks: Sequence[Chunk], k: int) -> Iterator[tuple[int, np.ndarray]]:
    """What `sample_slices` gives for each of the chunks."""
    for is_small, group in groupby(chunks, _is_small):
        if is_small:
            yield from _joined_slices(list(group), k)
        else:
            for chunk in group:
                yield from sample_slices(chunk, k)


def _is_small(chunk: Chunk) -> bool:
    """FASTQ is never joined: the next file could make up for a read that is cut short."""
    source, is_whole = chunk.source, chunk.start == BEGINNING and chunk.stop is None
    is_joinable = is_whole and source.format == FASTA and not chunk.sample_per_record
    return is_joinable and source.size <= PIECE_BYTES


def _joined_slices(chunks: list[Chunk], k: int) -> Iterator[tuple[int, np.ndarray]]:
    file_starts: list[int] = []
    samples, sample = np.array([chunk.sample for chunk in chunks]), chunks[0].sample
    try:
        with closing(parse_blocks(chunks[0], _joined_text(chunks, file_starts), k)) as blocks:
            for block in blocks:
                files = np.searchsorted(file_starts, block.origins, "right") - 1
                owners = np.append(sample, samples[files])  # first that of a record that goes on
                changes = np.flatnonzero(np.diff(owners))
                edges = pairwise([0, *block.starts[changes].tolist(), len(block.codes)])
                named = [sample, *owners[changes + 1].tolist()]
                for sample, (start, end) in zip(named, edges, strict=True):
                    if start < end:
                        yield sample, block.codes[start:end]
    except InputError:
        for chunk in chunks:  # read alone, a file gives the error with its own name and line
            deque(read_blocks(chunk, k), maxlen=0)
        raise


def _joined_text(chunks: list[Chunk], file_starts: list[int]) -> Text:
    """The files, a line break after each. Where each begins is noted before it is given."""
    pending, given = bytearray(), 0
    for chunk in chunks:
        file_starts.append(given + len(pending))
        for piece in read_small(chunk.source):
            pending += piece
            if len(pending) >= PIECE_BYTES:
                yield bytes(pending)
                pending, given = bytearray(), given + len(pending)
        pending += b"\n"
    yield bytes(pending)
