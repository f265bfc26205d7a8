"""The answers of sequence queries as pandas tables and as text."""

import os
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from obikmer_dask.errors import ParameterError
from obikmer_dask.kernels.text.tsv import NUMBER_BYTES, Matches, Strings, format_matches
from obikmer_dask.query.encoding import as_text
from obikmer_dask.query.router import batch_bases
from obikmer_dask.query.sequences import Answer, Question, answer
from obikmer_dask.reading.blocks import Block, encode_text
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import borrow

if TYPE_CHECKING:
    import pandas as pd

Sequences = str | Iterable[str] | Mapping[Any, str]

_NONE = np.zeros(0, np.int64)
_NO_NAMES = np.zeros(0, np.uint8)
_LINES = 1 << 14  # formatted at a time


def column_names(snapshot: Snapshot) -> list[str]:
    """The columns of a query's result."""
    names = ["query", "sample", "kmers", "hits", "fraction"]
    return [*names, "mean_count"] if snapshot.parameters.mode == "count" else names


def to_frame(snapshot: Snapshot, names: "pd.Index", parts: Iterable[Answer]) -> "pd.DataFrame":
    """One table for answers whose records, together, have these names."""
    import pandas as pd

    first, numbered = 0, [Matches(*[_NONE] * 5)]
    for part in parts:
        numbered.append(part.matches._replace(queries=part.matches.queries + first))
        first += len(part)
    matches = Matches(*map(np.concatenate, zip(*numbered, strict=True)))
    columns = (
        names.take(matches.queries),
        pd.Index(snapshot.column_names).take(matches.samples),
        matches.kmers,
        matches.hits,
        matches.hits / matches.kmers,
        matches.sums / matches.hits,
    )
    return pd.DataFrame(dict(zip(column_names(snapshot), columns, strict=False)))


def query_sequences(question: Question, sequences: Sequences) -> "pd.DataFrame":
    """Query sequences that are in memory. Those of a list are named by their position."""
    import pandas as pd

    if isinstance(sequences, str) and "." in sequences[-9:] and os.path.isfile(sequences):
        raise ParameterError(f"{sequences} is a file; for files use query_files")
    if isinstance(sequences, str | bytes) or hasattr(sequences, "reverse_complement"):
        sequences = [as_text(sequences)]
    if isinstance(sequences, Mapping):
        names, texts = pd.Index(list(sequences), tupleize_cols=False), list(sequences.values())
    elif isinstance(sequences, Iterable) and not isinstance(sequences, pd.DataFrame):
        texts = list(sequences)
        names = sequences.index if isinstance(sequences, pd.Series) else pd.RangeIndex(len(texts))
    else:
        raise ParameterError("give sequences as a list or a mapping; for files use query_files")
    if set(map(type, texts)) - {str}:
        texts = list(map(as_text, texts))
    blocks = _blocks(texts, question.snapshot.parameters.k, batch_bases(question.snapshot))
    return to_frame(question.snapshot, names, answer(question, blocks))


def _blocks(texts: list[str], k: int, step: int) -> Iterator[Block]:
    """Join short sequences, and cut long ones, into blocks like those of a file."""
    ends = np.cumsum(np.fromiter(map(len, texts), np.int64, len(texts)) + 1)
    first = 0
    while first < len(texts):
        offset = ends[first - 1] if first else 0
        stop = max(int(np.searchsorted(ends, offset + step, "right")), first + 1)
        batch, batch_ends = texts[first:stop], ends[first:stop] - offset
        codes = encode_text("-".join(batch))
        if len(codes) != batch_ends[-1] - 1:  # blanks or line ends have been left out
            batch_ends = np.cumsum([len(encode_text(text)) + 1 for text in batch])
        starts = np.append(0, batch_ends[:-1])
        yield Block(codes[: step + k - 1], starts, _NO_NAMES, np.zeros_like(starts))
        for start in range(step, len(codes), step):
            yield Block(codes[start : start + step + k - 1], _NONE, _NO_NAMES, _NONE)
        first = stop


def write_text(snapshot: Snapshot, parts: Iterable[Answer], file: BinaryIO) -> None:
    """Write answers as lines of tab-separated text."""
    encoded = [name.encode() for name in snapshot.column_names]
    labels = Strings(
        np.frombuffer(bytearray().join(encoded), np.uint8), np.cumsum([0, *map(len, encoded)])
    )
    with_counts, label_sizes = snapshot.parameters.mode == "count", np.diff(labels.bounds)
    with borrow("text") as workspace:
        for part in parts:
            name_sizes = np.diff(part.names.bounds)
            for start in range(0, len(part.matches.queries), _LINES):
                lines = Matches(*(column[start : start + _LINES] for column in part.matches))
                size = name_sizes[lines.queries].sum() + label_sizes[lines.samples].sum()
                text = workspace.empty("text", size + 5 * NUMBER_BYTES * len(lines.hits), np.uint8)
                file.write(
                    text[: format_matches(lines, part.names, labels, with_counts, text)].data
                )
