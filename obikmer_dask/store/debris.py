"""Delete what a manifest does not name. Names that this package never makes are left alone."""

import os
import re
from pathlib import Path

from obikmer_dask.store import layout
from obikmer_dask.store.files import TEMPORARY_PREFIX, remove, remove_abandoned, sync
from obikmer_dask.store.job import TOKEN
from obikmer_dask.store.manifest import Manifest

_PARTITION = re.compile(r"part_(\d{5})")
_LAYER = re.compile(r"layer_(\d+)")
_SPECTRUM = re.compile(r"(?:spectra|sample_\d+)\.(\d+)\.(?:bin|json)")
_TEMPORARY = re.compile(re.escape(TEMPORARY_PREFIX) + TOKEN.pattern)


def sweep(root: Path, kept: Manifest | None) -> None:
    """Leave a finished collection, or with None nothing of one, and no job's folder."""
    sync(root)  # no crash may bring back a manifest whose files have gone
    _sweep_partitions(root / layout.PARTITIONS, kept)
    _sweep_spectra(root / layout.SPECTRA, kept)
    for folder in (root, root / layout.SPECTRA, root / layout.WORK):
        for temporary in _entries(folder, _TEMPORARY):
            remove(temporary)
    for staged in _entries(root / layout.WORK, TOKEN):
        remove_abandoned(staged)


def _sweep_partitions(folder: Path, kept: Manifest | None) -> None:
    for partition, number in _numbered(folder, _PARTITION):
        if kept is None or number >= kept.parameters.partitions:
            remove(partition)
            continue
        written = {layer.number for layer in kept.layers if layer.checksums[number] is not None}
        for path, layer in _numbered(partition, _LAYER):
            if layer not in written:
                remove(path)


def _sweep_spectra(folder: Path, kept: Manifest | None) -> None:
    named = {sample.spectrum for sample in kept.samples} if kept else set()
    # One that an accumulation has superseded stays with its layer, for those who read it still.
    earlier = {layer.number for layer in kept.layers[:-1]} if kept else set()
    for spectrum, layer in _numbered(folder, _SPECTRUM):
        if spectrum.name not in named and layer not in earlier:
            remove(spectrum)


def _entries(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    names = os.listdir(folder) if folder.is_dir() else []
    return [folder / name for name in names if pattern.fullmatch(name)]


def _numbered(folder: Path, pattern: re.Pattern[str]) -> list[tuple[Path, int]]:
    return [(path, int(pattern.sub(r"\1", path.name))) for path in _entries(folder, pattern)]
