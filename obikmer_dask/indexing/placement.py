"""Give counted k-mers their rows: those that they have already, or the next of a new layer."""

import numpy as np

from obikmer_dask.errors import ParameterError
from obikmer_dask.indexing.count import Piece
from obikmer_dask.kernels.sequence.superkmer import select
from obikmer_dask.store.layer_writer import LayerWriter

_MOST_ROWS = 2**32 - 1


def place(piece: Piece, writer: LayerWriter) -> np.ndarray | int:
    """Write the k-mers that the earlier layers lack, in the order that the evidence wants.

    Return the row in the partition of each counted k-mer, or only the first if the rest follow it.
    """
    first_row, rows = writer.next_row, None
    paths = piece.paths
    if writer.earlier is not None:
        rows = writer.earlier.true_rows(paths, writer.workspace)
        paths = select(paths, rows < 0, writer.parameters.k)
    places = writer.add_piece(piece.key, piece.is_split, paths)
    if writer.next_row > _MOST_ROWS:
        raise ParameterError("a partition cannot hold 2³² k-mers; raise partition_bits")
    if rows is None:
        return first_row if places is None else places + np.int64(first_row)
    new_rows = np.arange(first_row, writer.next_row)
    rows[rows < 0] = new_rows if places is None else new_rows[places]
    return rows
