"""One layer of one partition, mapped into memory."""

import json
import os
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from obikmer_dask.kernels.evidence.directory import PIECE, LayerData
from obikmer_dask.kernels.evidence.path_stream import read_paths
from obikmer_dask.kernels.evidence.ptrhash import find_slots
from obikmer_dask.kernels.matrix.bands import OVERFLOW
from obikmer_dask.kernels.sequence.minimizer import Scheme
from obikmer_dask.kernels.sequence.superkmer import canonical_kmers
from obikmer_dask.parameters import Parameters
from obikmer_dask.store import layout
from obikmer_dask.store.damage import Origin
from obikmer_dask.store.files import checksum
from obikmer_dask.store.mapping import map_file, release_pages
from obikmer_dask.store.matrix import shard

_WINDOW_BYTES = 1 << 24


def scheme_of(parameters: Parameters) -> Scheme:
    """The parameters that kernels need."""
    assert parameters.m is not None and parameters.partition_bits is not None
    return Scheme(parameters.k, parameters.m, parameters.seed, parameters.partition_bits)


def layer_files(parameters: Parameters) -> list[str]:
    """The files that kernels read, in the order of `LayerData`."""
    evidence = layout.FINGERPRINTS if parameters.evidence == "approx" else layout.EVIDENCE
    return [layout.UNITIGS, layout.UNITIG_INDEX, layout.MPHF, evidence]


def identity(
    parameters: Parameters, partition: int, first_row: int, rows: int, columns: int
) -> dict[str, Any]:
    """What ``layer_meta.json`` repeats of the manifest, so that each vouches for the other."""
    return scheme_of(parameters)._asdict() | {
        "mode": parameters.mode,
        "evidence": parameters.evidence,
        "partition": partition,
        "first_row": first_row,
        "rows": rows,
        "columns": columns,
    }


class Layer:
    """Opening checks the description and the size of every file, and reads nothing else.

    A layer larger than its `allowance` of memory lets go of its pages as it is read.
    """

    def __init__(
        self,
        origin: Origin,
        folder: Path,
        meta_checksum: int,
        parameters: Parameters,
        expected: dict[str, Any],
        allowance: int,
    ) -> None:
        self.origin, self.folder, self.parameters = origin, folder, parameters
        self.meta = json.loads(origin.read_checked(folder / layout.LAYER_META, meta_checksum))
        if any(self.meta[name] != value for name, value in expected.items()):
            raise origin.damaged(origin.root / layout.MANIFEST, f"it disagrees with {folder}")
        self.files: dict[str, dict[str, int]] = self.meta["files"]
        self.size = sum(file["size"] for file in self.files.values())
        self._is_large = self.size > max(allowance, _WINDOW_BYTES)
        self._maps: dict[str, np.ndarray] = {}
        self._has_sound_unitigs = False
        self._paths = [str(folder / name) for name in (*self.files, layout.LAYER_META)]
        with origin.reading(folder):
            self.stamps = self._read_stamps()
        for name, (size, *_) in zip(self.files, self.stamps, strict=False):
            if size != self.files[name]["size"]:
                raise self.damaged(name, f"it has {size} bytes, not {self.files[name]['size']}")

    def _read_stamps(self) -> tuple[tuple[int, int, int], ...]:
        return tuple((s.st_size, s.st_mtime_ns, s.st_ino) for s in map(os.stat, self._paths))

    def is_unchanged(self) -> bool:
        """Whether the maps are still safe: reading one whose file has shrunk kills the process."""
        try:
            return self._read_stamps() == self.stamps
        except OSError:
            return False

    def damaged(self, name: str, cause: str) -> Exception:
        return self.origin.damaged(self.folder / name, cause)

    def relax(self) -> None:
        """Call this after reading a part of the layer."""
        for data in list(self._maps.values()) if self._is_large else ():
            release_pages(data)

    def windows(self, offsets: np.ndarray) -> Iterator[np.ndarray]:
        """The offsets of each piece's probes, narrowed to a few pieces at a time if need be."""
        if not self._is_large:
            yield offsets
            return
        step = max(len(offsets) * _WINDOW_BYTES // self.size, 1)
        for low, high in pairwise(np.unique(np.append(offsets[::step], offsets[-1]))):
            yield np.clip(offsets, low, high)
            self.relax()

    def mapped(self, name: str) -> np.ndarray:
        """The bytes of one of the files."""
        if name in self._maps:
            return self._maps[name]
        with self.origin.reading(self.folder / name):
            data = map_file(self.folder / name)
        magic = layout.MAGICS.get(name, b"")
        if len(data) != self.files[name]["size"] or data[: len(magic)].tobytes() != magic:
            raise self.damaged(name, "it does not start or end as it should")
        return self._maps.setdefault(name, data)

    def checked(self, name: str) -> np.ndarray:
        """The same, after reading them all to compare their checksum."""
        data, summed = self.mapped(name), 0
        for start in range(0, len(data), _WINDOW_BYTES):
            summed = checksum(data[start : start + _WINDOW_BYTES], summed)
            self.relax()
        if summed != self.files[name]["checksum"]:
            raise self.damaged(name, "its checksum is wrong")
        return data

    def check_unitigs(self) -> None:
        """Check what `paths` and `rows` read, lest a rewrite or an export pass damage on."""
        if not self._has_sound_unitigs:
            self.checked(layout.UNITIGS)
            self.checked(layout.UNITIG_INDEX)
            if self.parameters.evidence == "approx":
                self.checked(layout.MPHF)
            self._has_sound_unitigs = True

    def check_with_zarr(self) -> None:
        """Check that Zarr itself reads the array as `array` does, at both its ends."""
        if name := layout.MATRICES.get(self.parameters.mode):
            import zarr

            theirs, step = zarr.open_array(self.folder / name, mode="r"), self.array.band_rows
            for number in {0, (self.array.rows - 1) // step}:
                rows = theirs[number * step : (number + 1) * step]
                if not np.array_equal(rows, self.array.chunk(number)):
                    raise self.damaged(name, "Zarr reads other values from it")

    @cached_property
    def data(self) -> LayerData:
        unitigs, index, mphf, evidence = map(self.mapped, layer_files(self.parameters))
        where = self.meta["pieces"]
        # Kernels trust the directory, so they get a copy that cannot change once it is checked.
        pieces = index[where["offset"] :][: where["count"] * PIECE.itemsize].tobytes()
        if checksum(pieces) != where["checksum"]:
            raise self.damaged(layout.UNITIG_INDEX, "the checksum of its directory is wrong")
        return LayerData(np.frombuffer(pieces, PIECE), unitigs, index, mphf, evidence)

    @cached_property
    def has_shadowed(self) -> bool:
        """Whether the fingerprints of earlier layers match any of its k-mers."""
        return bool(self.data.pieces["shadowed_count"].any())

    @cached_property
    def array(self) -> shard.ShardedArray:
        folder = layout.MATRICES[self.parameters.mode]
        name = f"{folder}/{shard.SHARD}"
        origin, path = self.origin, self.folder / name  # not `self`: a cycle would delay unmapping
        return shard.ShardedArray(
            self.checked(f"{folder}/{shard.METADATA}").tobytes(),
            self.mapped(name),
            lambda cause: origin.damaged(path, cause),
        )

    @cached_property
    def overflow(self) -> np.ndarray:
        return self.checked(layout.OVERFLOW)[len(layout.MAGICS[layout.OVERFLOW]) :].view(OVERFLOW)

    def paths(self, piece: int) -> np.ndarray:
        """A piece's paths, as super-kmer records."""
        self.relax()
        paths = np.empty((self.data.pieces[piece]["paths"], 2), np.uint64)
        if not read_paths(self.data, piece, self.parameters.k, paths):
            raise self.damaged(layout.UNITIG_INDEX, "its paths do not add up")
        return paths

    def slots(self, mphf: np.void, keys: np.ndarray) -> np.ndarray:
        """What one of the layer's perfect hash functions gives for each key."""
        slots = np.empty(len(keys), np.int64)
        if len(keys):
            find_slots(self.data.mphf, mphf, keys, slots)
        return slots

    def is_heavy(self, piece: int, minimizers: np.ndarray) -> np.ndarray:
        """Which of a piece's minimizers have their k-mers hashed one by one in sparse evidence."""
        entry = self.data.pieces[piece]
        width, slots = int(entry["anchor_width"]), self.slots(entry["minimizer_hash"], minimizers)
        packed = self.data.evidence[entry["anchors"] : entry["more"]]
        bits = np.unpackbits(packed, count=entry["anchor_count"] * width, bitorder="little")
        return bits.reshape(-1, width)[slots].sum(axis=1) == width

    def rows(self, piece: int, paths: np.ndarray) -> np.ndarray:
        """The row of each k-mer along a piece's `paths`."""
        entry = self.data.pieces[piece]
        if self.parameters.evidence != "approx":
            return np.arange(entry["first_row"], entry["first_row"] + entry["rows"])
        kmers = canonical_kmers(paths, self.parameters.k)
        return entry["first_row"] + self.slots(entry["kmer_hash"], kmers)

    def kmers_at(self, rows: np.ndarray) -> np.ndarray:
        """The k-mers of some rows. It decodes each piece that they touch."""
        firsts, kmers = self.data.pieces["first_row"], np.empty(len(rows), np.uint64)
        pieces = np.searchsorted(firsts, rows, "right") - 1
        for piece in np.flatnonzero(np.bincount(pieces)).tolist():
            paths, inside = self.paths(piece), pieces == piece
            along = canonical_kmers(paths, self.parameters.k)
            by_row = np.empty_like(along)
            by_row[self.rows(piece, paths) - firsts[piece]] = along
            kmers[inside] = by_row[rows[inside] - firsts[piece]]
        return kmers
