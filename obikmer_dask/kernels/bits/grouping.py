"""A stable counting sort of records of two or three words."""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.bits.intrinsics import prefetch
from obikmer_dask.kernels.jit import kernel


@kernel
def _group(
    records: np.ndarray, keys: np.ndarray, shift: int, offsets: np.ndarray, flat: np.ndarray
) -> None:
    width, cursors = records.shape[1], offsets[1:]
    for i in range(len(keys)):
        cursors[uint64(keys[i]) >> shift] += 1
    total = 0
    for i in range(len(cursors)):
        cursors[i], total = total, total + cursors[i]
    for i in range(len(keys)):
        bucket = uint64(keys[i]) >> shift
        at = cursors[bucket] * width
        cursors[bucket] += 1
        prefetch(flat, at + 8)  # there are more buckets than the processor follows streams
        flat[uint64(at)], flat[uint64(at + 1)] = records[i, 0], records[i, 1]
        if width == 3:
            flat[uint64(at + 2)] = records[i, 2]


def group(
    records: np.ndarray, keys: np.ndarray, buckets: int, grouped: np.ndarray, shift: int = 0
) -> np.ndarray:
    """Copy records into `grouped` by bucket, ``key >> shift``. Return the buckets' offsets."""
    offsets = np.zeros(buckets + 1, np.int64)
    # Flattened here: a kernel that reshapes takes 40 ms longer to load.
    _group(records, keys, shift, offsets, grouped.reshape(-1))
    return offsets


def as_words(records: np.ndarray) -> np.ndarray:
    """View an array of 16-byte structures as records of two words."""
    return records.view(uint64).reshape(-1, 2)
