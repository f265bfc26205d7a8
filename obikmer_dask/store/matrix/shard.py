"""A two-dimensional Zarr 3 array held in one shard, a band of whole rows to a chunk.

Chunks go straight through Zarr's codecs. A call into `zarr` costs a millisecond under the GIL,
several times the compression of a chunk, and it reads a missing shard as zeros without a word.
"""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numcodecs import zstd

from obikmer_dask.store.files import OutputFile, checksum, write_file

METADATA = "zarr.json"
SHARD = "c.0.0"

_LEVEL = 3  # on these matrices, both smaller and faster than 1
_EMPTY = 2**64 - 1  # the offset and length of a chunk of zeros
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC32C = {"name": "crc32c"}


def _metadata(shape: tuple[int, int], dtype: np.dtype, band_rows: int) -> dict[str, Any]:
    compression = {"name": "zstd", "configuration": {"level": _LEVEL, "checksum": False}}
    sharding = {
        "chunk_shape": [band_rows, shape[1]],
        "codecs": [_BYTES, compression, _CRC32C],
        "index_codecs": [_BYTES, _CRC32C],
        "index_location": "end",
    }
    shard_shape = [-(-shape[0] // band_rows) * band_rows, shape[1]]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype.name,
        "fill_value": 0,
        "dimension_names": ["row", "column"],
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shard_shape}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
        "attributes": {},
    }


def _with_checksum(data: bytes) -> bytes:
    return data + checksum(data).to_bytes(4, "little")


def write_array(
    folder: Path,
    shape: tuple[int, int],
    dtype: np.dtype,
    band_rows: int,
    chunks: Iterable[tuple[int, np.ndarray]],
) -> list[OutputFile]:
    """Write an array from its numbered chunks. Those left out are zeros."""
    folder.mkdir()
    index = np.full((-(-shape[0] // band_rows), 2), _EMPTY, "<u8")
    with OutputFile(folder / SHARD) as shard:
        for number, chunk in chunks:
            encoded = _with_checksum(zstd.compress(chunk, _LEVEL))
            index[number] = shard.write(encoded), len(encoded)
        shard.write(_with_checksum(index.tobytes()))
    described = json.dumps(_metadata(shape, dtype, band_rows)).encode()
    return [shard, write_file(folder / METADATA, described)]


class ShardedArray:
    """Reads what `write_array` wrote. `damaged` makes the error for a cause."""

    def __init__(
        self, metadata: bytes, shard: np.ndarray, damaged: Callable[[str], Exception]
    ) -> None:
        fields = json.loads(metadata)
        self.rows, self.columns = fields["shape"]
        self.dtype = np.dtype(fields["data_type"])
        self.band_rows = fields["codecs"][0]["configuration"]["chunk_shape"][0]
        self._shard, self._damaged = shard, damaged
        index_size = 16 * -(-self.rows // self.band_rows) + 4
        self._index = self._checked(shard[-index_size:], "its index").view("<u8").reshape(-1, 2)

    def _checked(self, data: np.ndarray, what: str) -> np.ndarray:
        if checksum(data[:-4]) != int.from_bytes(data[-4:].tobytes(), "little"):
            raise self._damaged(f"the checksum of {what} is wrong")
        return data[:-4]

    def chunk(self, number: int) -> np.ndarray:
        """Decode a chunk, less the rows past the end of the array."""
        offset, length = self._index[number].tolist()
        shape = (self.band_rows, self.columns)
        if offset == _EMPTY:
            values = np.zeros(shape, self.dtype)
        else:
            values = np.empty(shape, self.dtype)
            encoded = self._checked(self._shard[offset : offset + length], f"chunk {number}")
            zstd.decompress(encoded, values)
        return values[: self.rows - number * self.band_rows]
