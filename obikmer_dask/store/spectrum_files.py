"""A sample's spectrum on disk."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from obikmer_dask.errors import CollectionError
from obikmer_dask.store import layout
from obikmer_dask.store.damage import Origin
from obikmer_dask.store.files import publishing, write_file
from obikmer_dask.store.manifest import Sample, to_json


def write_spectrum(root: Path, name: str, sample: Sample, spectrum: np.ndarray) -> Sample:
    """Store rows of (count, k-mers), and return the sample with a reference to them."""
    data = to_json({"count": spectrum[:, 0].tolist(), "kmers": spectrum[:, 1].tolist()})
    with publishing(root / layout.SPECTRA / name, synced=False) as temporary:
        file = write_file(temporary, data)
    return replace(sample, spectrum=name, spectrum_checksum=file.checksum)


def read_spectrum(origin: Origin, sample: Sample) -> np.ndarray:
    """Rows of (count, k-mers), by increasing count."""
    if sample.spectrum is None:
        raise CollectionError(
            f"sample {sample.label!r} of {origin.root} has no spectrum: it was filtered or "
            "accumulated in a collection that keeps no counts"
        )
    path = origin.root / layout.SPECTRA / sample.spectrum
    fields = json.loads(origin.read_checked(path, sample.spectrum_checksum))
    return np.array([fields["count"], fields["kmers"]], np.int64).T
