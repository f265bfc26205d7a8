"""The spectra of all the samples of a job, in a form that adds up across partitions."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np


@dataclass(frozen=True)
class Spectra:
    """`kmers[i]` k-mers have the sample and count in `keys[i]`, which are sorted and distinct."""

    keys: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    kmers: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    @classmethod
    def of(cls, samples: np.ndarray | int, counts: np.ndarray, kmers: np.ndarray) -> "Spectra":
        """From entries in any order, repeated or not."""
        return cls._summed(np.asarray(samples, np.int64) << 32 | counts.astype(np.int64), kmers)

    @classmethod
    def _summed(cls, keys: np.ndarray, kmers: np.ndarray) -> "Spectra":
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return cls(keys[order[firsts]], np.add.reduceat(kmers[order].astype(np.int64), firsts))

    def __add__(self, other: "Spectra") -> "Spectra":
        return self._summed(np.append(self.keys, other.keys), np.append(self.kmers, other.kmers))

    def __getitem__(self, sample: int) -> np.ndarray:
        """One sample's rows of (count, k-mers)."""
        own = slice(*np.searchsorted(self.keys, [sample << 32, (sample + 1) << 32]))
        return np.column_stack([self.keys[own] & 0xFFFFFFFF, self.kmers[own]])

    def each(self, samples: int) -> list[np.ndarray]:
        """The same for all of so many samples."""
        rows = np.column_stack([self.keys & 0xFFFFFFFF, self.kmers])
        return [rows[start:stop] for start, stop in pairwise(self._edges(samples).tolist())]

    def totals(self, bounds: np.ndarray) -> np.ndarray:
        """Samples × (distinct, total) k-mers, of those within samples × (least, most) counts."""
        least, most = bounds[self.keys >> 32].T
        counts, sums = self.keys & 0xFFFFFFFF, np.zeros((len(self.keys) + 1, 2), np.int64)
        sums[1:, 0] = self.kmers * ((least <= counts) & (counts <= most))
        sums[1:, 1] = sums[1:, 0] * counts
        return np.diff(sums.cumsum(axis=0)[self._edges(len(bounds))], axis=0)

    def _edges(self, samples: int) -> np.ndarray:
        return np.searchsorted(self.keys, np.arange(samples + 1) << 32)

    def occurrences(self) -> int:
        return int(((self.keys & 0xFFFFFFFF) * self.kmers).sum())

    def to_lists(self) -> list[list[int]]:
        return [self.keys.tolist(), self.kmers.tolist()]

    @classmethod
    def from_lists(cls, lists: list[list[int]]) -> "Spectra":
        return cls(*np.array(lists, np.int64))
