"""Find the runs of equal rows that numbering along unitigs leaves in a matrix."""

import math

import numpy as np

from obikmer_dask.kernels.jit import kernel
from obikmer_dask.kernels.matrix.bands import same_rows


@kernel
def _mark_changes(band: np.ndarray, changes: np.ndarray) -> None:
    for row in range(1, len(band)):
        changes[row] = not same_rows(band, row - 1, row)


def run_edges(band: np.ndarray) -> np.ndarray:
    """The first row of each run, then the number of rows."""
    changes = np.ones(len(band) + 1, np.bool_)
    _mark_changes(band.view(f"u{math.gcd(band.shape[1] * band.itemsize, 8)}"), changes)
    return changes.nonzero()[0]
