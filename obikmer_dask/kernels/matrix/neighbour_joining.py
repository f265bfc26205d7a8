"""The search at each step of neighbour-joining."""

import numpy as np

from obikmer_dask.kernels.jit import kernel


@kernel
def find_neighbours(distances: np.ndarray, remoteness: np.ndarray) -> tuple[int, int]:
    """The first nodes i < j whose distance, less the remoteness of both, is least."""
    least, pair = np.inf, (0, 1)
    for j in range(len(remoteness)):
        for i in range(j):
            score = distances[j, i] - remoteness[i] - remoteness[j]
            if score < least:
                least, pair = score, (i, j)
    return pair
