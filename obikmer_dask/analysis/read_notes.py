"""What a first stage has noted of each read, in a scratch file for each chunk."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from obikmer_dask.store.files import publishing

_TYPES = {"verdicts": np.dtype(bool), "keys": np.dtype(np.uint64)}


def _file(folder: Path, kind: str, side: int, chunk: int) -> Path:
    return folder / f"{kind}_{side}_{chunk}.npy"


def write_notes(folder: Path, kind: str, side: int, chunk: int, parts: list[np.ndarray]) -> None:
    """Save the ``"verdicts"`` on a chunk's reads, or the ``"keys"`` of their names."""
    with publishing(_file(folder, kind, side, chunk)) as path, path.open("xb") as file:
        np.save(file, np.concatenate([np.zeros(0, _TYPES[kind]), *parts]))


@dataclass(frozen=True)
class Notes:
    """Those on one side of the pairs. `firsts` numbers each chunk's first read, then the end."""

    folder: Path
    side: int
    firsts: np.ndarray

    def __len__(self) -> int:
        return int(self.firsts[-1])

    def read(self, kind: str, start: int, stop: int) -> np.ndarray:
        """One kind of note on some consecutive reads."""
        firsts, parts = self.firsts, [np.zeros(0, _TYPES[kind])]
        for chunk in np.flatnonzero((firsts[:-1] < stop) & (firsts[1:] > start)).tolist():
            notes = np.load(_file(self.folder, kind, self.side, chunk), mmap_mode="r")
            parts.append(notes[max(start - firsts[chunk], 0) : stop - firsts[chunk]])
        return np.concatenate(parts)
