"""A hash of what the names of two mates have in common."""

import numpy as np
from numpy import uint64

from obikmer_dask.kernels.jit import inline, kernel

_SLASH, _DOT, _UPPER_R, _THREE = b"/.R3"
_IS_SEPARATOR = np.isin(np.arange(256), list(b"/._-"))
_IS_MATE = np.isin(np.arange(256), list(b"12fFrR"))
_FNV_START, _FNV_PRIME = uint64(0xCBF29CE484222325), uint64(0x100000001B3)


@inline
def _shared_length(name: np.ndarray) -> int:
    """The length of a name less an ending such as ``/1``, ``.2``, ``_R1`` or ``.f``."""
    end = len(name) - 2
    if end > 1 and name[end] == _UPPER_R and _IS_SEPARATOR[name[end - 1]]:
        return end - 1 if _IS_MATE[name[-1]] else len(name)
    if end < 1 or not _IS_SEPARATOR[name[end]]:
        return len(name)
    # SRA numbers the spots of a run with one dot, and the reads of a spot with a second.
    is_sra = name[end] == _DOT and end > 3 and name[1] == name[2] == _UPPER_R
    has_spot = False
    for letter in name[: end * is_sra]:
        has_spot |= letter == _DOT
    if is_sra and not has_spot:
        return len(name)
    is_third = name[-1] == _THREE and (has_spot or name[end] == _SLASH)  # after a barcode read
    return end if _IS_MATE[name[-1]] or is_third else len(name)


@kernel
def hash_names(letters: np.ndarray, bounds: np.ndarray, keys: np.ndarray) -> None:
    """Give each name, ``letters[bounds[i]:bounds[i + 1]]``, the key that its mate will have."""
    for i in range(len(keys)):
        name, key = letters[bounds[i] : bounds[i + 1]], _FNV_START
        for letter in name[: _shared_length(name)]:
            key = (key ^ uint64(letter)) * _FNV_PRIME
        keys[i] = key
