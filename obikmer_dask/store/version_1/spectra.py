"""Version 1 has a JSON file for each spectrum."""

import json

import numpy as np

from obikmer_dask.store import layout
from obikmer_dask.store.damage import Origin


def read_json_spectrum(origin: Origin, name: str, expected: int | None) -> np.ndarray:
    """Rows of (count, k-mers), from a file with the expected checksum."""
    fields = json.loads(origin.read_checked(origin.root / layout.SPECTRA / name, expected))
    return np.array([fields["count"], fields["kmers"]], np.int64).T
