"""Descriptions of an input file and of a part of it, small enough to send to a worker."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from obikmer_dask.reading.compression import Codec, Pieces

Piece = bytes | memoryview


@dataclass(frozen=True, repr=False)
class Format:
    """A kind of input file. The parser knows FASTA and FASTQ; other kinds are turned into one."""

    name: str
    signature: re.Pattern[bytes]  # how its text begins, after any blank lines
    suffixes: tuple[str, ...]
    bases_per_byte: float  # typical of its text
    is_reads: bool = False  # whether the parser gets FASTQ
    convert: Callable[[Iterable[Piece], "Source"], Pieces] | None = None

    def __repr__(self) -> str:
        return self.name


EMPTY = Format("empty", re.compile(rb"\Z"), (), 0)


@dataclass(frozen=True)
class Source:
    """A sequence file and how to read it."""

    path: str
    name: str  # for messages: the path, or the stream that was spooled to it
    size: int  # bytes on disk
    codec: Codec
    encoding: str | None = None  # None for ASCII and its supersets, which need no decoding
    format: Format = EMPTY


class Position(NamedTuple):
    """A place in the text of a file: `skip` bytes into what is stored from `offset` on."""

    offset: int = 0
    skip: int = 0


BEGINNING = Position()


@dataclass(frozen=True)
class Chunk:
    """A part of a file. It owns the k-mers that start in it."""

    source: Source
    sample: int  # with `sample_per_record`, that of the first record it touches
    estimated_bases: int
    block_bytes: int
    start: Position = BEGINNING
    stop: Position | None = None  # None is the end of the file
    sample_per_record: bool = False

    @property
    def path(self) -> str:
        """The file that holds the chunk."""
        return self.source.path

    @property
    def is_reads(self) -> bool:
        """Whether the file is FASTQ, or is read as such."""
        return self.source.format.is_reads
