"""Writing chosen records back as they were given."""

from collections.abc import Iterator
from contextlib import closing
from typing import BinaryIO

import numpy as np

from obikmer_dask.reading.parser import Parser
from obikmer_dask.reading.source import Chunk
from obikmer_dask.reading.text import read_text, with_unix_line_ends
from obikmer_dask.workspace import borrow


def copy_records(chunk: Chunk, keep: np.ndarray, output: BinaryIO) -> None:
    """Write some records of a chunk with their headers, letters, qualities and line breaks.

    Lines end with LF, whatever they did in the file. Other formats are written as FASTA or FASTQ.

    Parameters
    ----------
    chunk : Chunk
        From a plan with ``whole_records=True``.
    keep : bool array
        One item for each record, in the order in which `read_blocks` reports them.
    output : binary file
        Where to write.
    """
    wanted = np.append(False, np.asarray(keep, bool))  # with an item for what precedes the records
    records, last_byte = 0, ord("\n")
    for text, headers in _pieces_with_headers(chunk):
        if records + len(headers) > len(keep):
            raise ValueError(f"{chunk.path}: the chunk has more than {len(keep)} records")
        lengths = np.diff(headers, prepend=0, append=len(text))
        chosen = text[np.repeat(wanted[records : records + len(lengths)], lengths)]
        records += len(headers)
        if len(chosen):
            output.write(chosen.data)
            last_byte = chosen[-1]
    if records < len(keep):
        raise ValueError(f"{chunk.path}: the chunk has {records} records, not {len(keep)}")
    if last_byte != ord("\n"):
        output.write(b"\n")


def _pieces_with_headers(chunk: Chunk) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each piece of the chunk's text with the offsets of the headers in it."""
    with (
        borrow("reading.blocks") as workspace,
        closing(read_text(chunk.source, chunk.start, chunk.stop)) as text,
    ):
        parser = Parser(chunk, chunk.block_bytes, workspace, names=False)
        origin = 0
        for piece in with_unix_line_ends(text):
            headers = []
            for parsed in parser.feed(piece):
                headers.append(parsed.origins - origin)
                parser.restart()
            headers.append(parser.block().origins - origin)
            parser.restart()
            yield np.frombuffer(piece, np.uint8), np.concatenate(headers)
            origin += len(piece)
        parser.finish()
