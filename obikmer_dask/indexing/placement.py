"""Give counted k-mers their rows: those that they have already, or the next of a new layer."""

from typing import NamedTuple

import numpy as np

from obikmer_dask.errors import ParameterError
from obikmer_dask.indexing.count import Piece
from obikmer_dask.kernels.sequence.superkmer import select
from obikmer_dask.store.layer_writer import LayerWriter

_MOST_ROWS = 2**32 - 1


class Placement(NamedTuple):
    """Counted k-mer i has the row ``first_row + rows[i]``; with no `rows`, ``first_row + i``."""

    first_row: int
    rows: np.ndarray | None


def place(piece: Piece, writer: LayerWriter) -> Placement:
    """Write the k-mers that the earlier layers lack, in the order that the evidence wants."""
    first_row, rows = writer.next_row, None
    paths = piece.paths
    if writer.earlier is not None:
        rows = writer.earlier.true_rows(paths, writer.workspace)
        paths = select(paths, rows < 0, writer.parameters.k)
    places = writer.add_piece(piece.key, piece.is_split, paths)
    if writer.next_row > _MOST_ROWS:
        raise ParameterError("a partition cannot hold 2³² k-mers; raise partition_bits")
    if rows is None:
        return Placement(first_row, places)
    new_rows = np.arange(first_row, writer.next_row)
    rows[rows < 0] = new_rows if places is None else new_rows[places]
    return Placement(0, rows)
