"""The entropy score that tells low-complexity k-mers.

For each word size w, the n = k − w + 1 words of a k-mer fall into classes: rotations of one
another or of the reverse complement. With f words seen of a class of s possible ones,

    H = ln n − Σ f·ln(f/s) / n

and the score is the least H / H_max over w. The sum rolls along the sequence in fixed point.
Integers add exactly, so a k-mer's verdict cannot depend on its strand or on what came before it.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from obikmer_dask.kernels.jit import inline, kernel

_LONGEST_WORD = 6
_MOST_CLASSES = 1024  # over all word sizes
_ONE = 2.0**44  # in fixed point
_TIE = 1e-9  # a score this close to the threshold is equal to it, so not below it


class EntropyTables(NamedTuple):
    """What the score needs for one k. Row w − 1 is for words of size w."""

    classes: np.ndarray  # uint16 (6, 4⁶): the class of each word, numbered across sizes
    log_sizes: np.ndarray  # int64, by class: ln s in fixed point
    steps: np.ndarray  # int64, by f: (f + 1)·ln(f + 1) − f·ln f in fixed point
    most_entropy: np.ndarray  # float64 (6,): H_max, or 0 where fewer than two words fit


def _least_relatives(size: int) -> np.ndarray:
    """For each word, the smallest rotation of it or of its reverse complement."""
    weights = 4 ** np.arange(size)
    bases = np.arange(4**size)[:, None] // weights % 4
    strands = (bases, 3 - bases[:, ::-1])
    return np.min([np.roll(s, turn, axis=1) @ weights for s in strands for turn in range(size)], 0)


def _even_entropy(items: int, bins: int) -> float:
    """The entropy of `items` spread as evenly as possible over `bins`."""
    if items < 2:
        return 0.0
    low, fuller = divmod(items, bins)
    levels = [(low + 1, fuller), (low, bins - fuller)]
    return -sum(times * f / items * math.log(f / items) for f, times in levels if f)


@functools.cache
def entropy_tables(k: int) -> EntropyTables:
    """The tables that `mark_low_complexity` needs for k-mers of length `k`."""
    word_sizes = range(1, _LONGEST_WORD + 1)
    classes = np.zeros((_LONGEST_WORD, 4**_LONGEST_WORD), np.uint16)
    sizes: list[int] = []
    for w in word_sizes:
        _, members, counts = np.unique(_least_relatives(w), return_inverse=True, return_counts=True)
        classes[w - 1, : 4**w] = len(sizes) + members
        sizes.extend(counts)
    seen = np.arange(k + 2)
    return EntropyTables(
        classes=classes,
        log_sizes=np.rint(np.log(sizes) * _ONE).astype(np.int64),
        steps=np.diff(np.rint(seen * np.log(seen.clip(1)) * _ONE).astype(np.int64)),
        most_entropy=np.array([_even_entropy(k - w + 1, 4**w) for w in word_sizes]),
    )


@intrinsic(prefer_literal=True)
def _stack_zeros(_typer: Any, length: Any) -> Any:
    """A constant number of zeroed integers on the caller's stack: threads share the tables."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        item = context.get_value_type(types.int64)
        pointer = cgutils.alloca_once(builder, item, size=length.literal_value)
        cgutils.memset(builder, pointer, item(8 * length.literal_value), 0)
        return pointer

    return types.CPointer(types.int64)(length), generate


@inline
def _slide(first: int, last: int, size: int, seen: Any, tables: EntropyTables) -> int:
    """Count the last word of k + 1 bases and forget the first; return the change in the sum.

    The lowest bits of `first` and `last` are the longest words at the two ends.
    """
    row, mask = np.uint64(size - 1), np.uint64((1 << 2 * size) - 1)
    entering = tables.classes[row, np.uint64(last) & mask]
    leaving = tables.classes[row, np.uint64(first) >> np.uint64(2 * (_LONGEST_WORD - size)) & mask]
    before = seen[entering]
    seen[entering] = before + 1
    after = seen[leaving] - 1
    seen[leaving] = after
    gained = tables.steps[np.uint64(before)] - tables.log_sizes[entering]
    return gained - tables.steps[np.uint64(after)] + tables.log_sizes[leaving]


@inline
def _start(k: int, size: int, threshold: float, seen: Any, tables: EntropyTables) -> int:
    """Count the words of k A's; return their sum less the most that the threshold allows."""
    words, poly_a = k + 1 - size, tables.classes[size - 1, 0]
    seen[poly_a] = words
    least_entropy = (threshold - _TIE) * tables.most_entropy[size - 1]
    excess = -int(words * (math.log(max(words, 1)) - least_entropy) * _ONE)
    for before in range(words):
        excess += tables.steps[before] - tables.log_sizes[poly_a]
    return excess


@kernel
def mark_low_complexity(
    codes: np.ndarray, k: int, threshold: float, tables: EntropyTables, drop: np.ndarray
) -> None:
    """Set ``drop[i]`` to 1 if the k-mer at ``codes[i]`` scores below `threshold`, else to 0.

    Only the ``len(codes) − k + 1`` first items are set. Where a k-mer holds a code above 3, its
    item means nothing.
    """
    seen = _stack_zeros(_MOST_CLASSES)
    # A constant number of sizes unrolls. One with fewer than two words never has an excess.
    excess = _stack_zeros(_LONGEST_WORD)
    for row in range(_LONGEST_WORD):
        excess[row] = _start(k, row + 1, threshold, seen, tables)
    first = last = 0  # the window starts on imaginary A's, so that it is always full
    for end in range(len(codes)):
        behind = end - (k + 1 - _LONGEST_WORD)
        first = first << 2 | (codes[np.uint64(behind)] & 3 if behind >= 0 else 0)
        last = last << 2 | codes[end] & 3
        is_low = False
        for row in range(_LONGEST_WORD):
            excess[row] += _slide(first, last, row + 1, seen, tables)
            is_low |= excess[row] > 0
        if end >= k - 1:
            drop[end - k + 1] = is_low
