"""Find the runs of equal rows that numbering along unitigs leaves in a matrix."""

import math

import numpy as np

from obikmer_dask.kernels.jit import kernel
from obikmer_dask.kernels.matrix.bands import same_rows


@kernel
def _mark_changes(band: np.ndarray, changes: np.ndarray) -> None:
    for row in range(1, len(band)):
        changes[row] |= not same_rows(band, row - 1, row)


def run_edges(parts: list[np.ndarray], rows: int) -> np.ndarray:
    """The first row of each run, then `rows`, for a band whose columns are spread over `parts`.

    A part may stop short of the last row.
    """
    changes = np.zeros(rows + 1, np.bool_)
    changes[0] = changes[rows] = True
    for part in parts:
        word_bytes = math.gcd(part.shape[1] * part.itemsize, 8)
        _mark_changes(part.view(f"u{word_bytes}"), changes)
        changes[len(part)] = True
    return changes.nonzero()[0]
