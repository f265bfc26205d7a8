"""What every layout of the matrix offers its readers.

The matrix is a staircase. Each *step* is the samples of one addition, over the rows that existed
after it, and has a layout of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from obikmer_dask.kernels.matrix.spans import Classes
from obikmer_dask.store.cache import Cache
from obikmer_dask.store.layer import Layer
from obikmer_dask.store.manifest import LayerRecord

Value = TypeVar("Value")


class Shelf(NamedTuple):
    """A cache for what has been decoded, and the bytes that it may hold."""

    cache: Cache
    limit: int

    def get(self, layer: Layer, name: tuple, decode: Callable[[], tuple[Value, int]]) -> Value:
        """A part of a layer. `decode` gives it, with its size, if it is not at hand."""
        key = (layer.origin.root, layer.version, *name)
        if (value := self.cache.get(key)) is None:
            value, size = decode()
            self.cache.put(key, value, size, self.limit)
        return value


class Step(ABC):
    """Gives each row the number of its class, and each number its spans.

    `own` keeps what serves one partition, and `common` what serves them all.
    """

    def __init__(
        self, record: LayerRecord, layer_in: Callable[[int], Layer], own: Shelf, common: Shelf
    ) -> None:
        self.record, self.layer_in, self._own, self._common = record, layer_in, own, common

    @property
    @abstractmethod
    def band_bits(self) -> int:
        """The binary logarithm of the rows in a band."""

    @abstractmethod
    def numbers(self, layer: Layer, band: int) -> tuple[np.ndarray, int]:
        """A column of numbers for the rows of a band, and what to add to those that are not 0."""

    @abstractmethod
    def blocks(self, numbers: np.ndarray) -> Iterator[tuple[Classes, slice, int]]:
        """For rising numbers: each block of classes, which of them it has, and its first's own."""


def stretches_of(keys: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each distinct one of some sorted keys, with where it is among them."""
    edges = [0, *(np.flatnonzero(keys[1:] != keys[:-1]) + 1).tolist(), len(keys)]
    return ((int(keys[start]), slice(start, stop)) for start, stop in pairwise(edges) if stop)


def size_of(classes: Classes) -> int:
    """The bytes of classes that lie end to end."""
    return classes.firsts.nbytes + classes.spans.nbytes
