"""Write one layer of one partition, piece after piece."""

from contextlib import ExitStack
from pathlib import Path

import numpy as np

from obikmer_dask.kernels.bits.words import pack
from obikmer_dask.kernels.evidence.anchor import build_anchors
from obikmer_dask.kernels.evidence.directory import PIECE
from obikmer_dask.kernels.evidence.path_stream import first_rows, pack_paths
from obikmer_dask.kernels.evidence.ptrhash import Mphf, build_mphf
from obikmer_dask.kernels.evidence.slot_probe import fingerprints, point_to_rows
from obikmer_dask.kernels.sequence.superkmer import canonical_kmers
from obikmer_dask.parameters import Parameters
from obikmer_dask.store import layout
from obikmer_dask.store.files import OutputFile, checksum, write_file
from obikmer_dask.store.layer import identity, layer_files, scheme_of
from obikmer_dask.store.manifest import to_json
from obikmer_dask.workspace import Workspace


class LayerWriter(ExitStack):
    """Takes pieces inside a ``with`` block; `describe` then completes the layer."""

    def __init__(
        self, folder: Path, parameters: Parameters, first_row: int, workspace: Workspace
    ) -> None:
        super().__init__()
        self.next_row = self._first_row = first_row
        self._folder, self._parameters, self._workspace = folder, parameters, workspace
        self._pieces: list[np.ndarray] = []
        self._directory: dict[str, int] = {}
        self._files: list[OutputFile] = []

    def __enter__(self) -> "LayerWriter":
        with ExitStack() as stack:
            for name in layer_files(self._parameters):
                self._files.append(stack.enter_context(OutputFile(self._folder / name)))
                self._files[-1].write(layout.MAGICS[name])
            self.push(stack.pop_all())
        self._unitigs, self._index, self._mphf, self._evidence = self._files
        return self

    def add_piece(
        self, key: int, is_split: bool, paths: np.ndarray, shadowed: np.ndarray
    ) -> np.ndarray | None:
        """Index the k-mers of `paths`, which take the next rows.

        `shadowed` is those of them that an earlier layer's fingerprints match by chance. Return
        each k-mer's row within the piece, or None if the rows follow the paths.
        """
        starts = first_rows(paths)
        piece = np.zeros((), PIECE)
        piece["key"], piece["is_split"], piece["first_row"] = key, is_split, self.next_row
        piece["rows"], piece["paths"] = starts[-1], len(paths)
        self._pieces.append(piece)
        self.next_row += int(starts[-1])
        if not len(paths):
            return None
        bases, start_bits = pack_paths(paths, starts, self._parameters.k)
        piece["bases"], piece["starts"] = self._unitigs.write(bases), self._index.write(start_bits)
        if self._parameters.evidence == "approx":
            return self._write_fingerprints(piece, paths, shadowed)
        if self._parameters.evidence == "sparse" and not is_split:
            heavy = self._write_anchors(piece, paths, starts)
            paths, starts = paths.take(heavy, axis=0), starts[heavy]
        if len(paths):
            self._write_pointers(piece, paths, starts)
        return None

    def _write_mphf(self, shape: np.ndarray, mphf: Mphf) -> None:
        for name, value in mphf.shape.items():
            shape[name] = value
        shape["pilots"] = self._mphf.write(mphf.pilots)
        self._mphf.write(bytes(-len(mphf.pilots) % 8))
        shape["remap"] = self._mphf.write(mphf.remap)

    def _hash_kmers(self, piece: np.ndarray, kmers: np.ndarray) -> np.ndarray:
        mphf = build_mphf(kmers, self._workspace)
        self._write_mphf(piece["kmer_hash"], mphf)
        return mphf.slots

    def _write_values(self, piece: np.ndarray, values: np.ndarray, width: int) -> None:
        piece["values"], piece["value_width"] = self._evidence.write(pack(values, width)), width

    def _write_pointers(self, piece: np.ndarray, paths: np.ndarray, starts: np.ndarray) -> None:
        slots = self._hash_kmers(piece, canonical_kmers(paths, self._parameters.k))
        pointers = np.empty_like(slots)
        point_to_rows(paths, starts, slots, pointers)
        self._write_values(piece, pointers, max(int(piece["rows"]) - 1, 1).bit_length())

    def _write_fingerprints(
        self, piece: np.ndarray, paths: np.ndarray, shadowed: np.ndarray
    ) -> np.ndarray:
        kmers, width = canonical_kmers(paths, self._parameters.k), self._parameters.fingerprint_bits
        slots = self._hash_kmers(piece, kmers)
        values = np.empty_like(slots)
        fingerprints(kmers, slots, width, values)
        self._write_values(piece, values, width)
        piece["shadowed"] = self._evidence.write(np.sort(shadowed))
        piece["shadowed_count"] = len(shadowed)
        return slots

    def _write_anchors(
        self, piece: np.ndarray, paths: np.ndarray, starts: np.ndarray
    ) -> np.ndarray:
        anchors = build_anchors(paths, starts, scheme_of(self._parameters), self._workspace)
        self._write_mphf(piece["minimizer_hash"], anchors.mphf)
        piece["anchors"] = self._evidence.write(anchors.entries)
        piece["anchor_width"], piece["anchor_count"] = anchors.width, anchors.size
        piece["more"] = self._evidence.write(anchors.more)
        return anchors.heavy

    def end_pieces(self) -> None:
        """Write the directory. It is the last thing to do in the ``with`` block."""
        pieces = np.frombuffer(b"".join(piece.tobytes() for piece in self._pieces), np.uint8)
        self._directory = {
            "offset": self._index.write(pieces),
            "count": len(self._pieces),
            "checksum": checksum(pieces),
        }
        for file in self._files:
            file.write(layout.PADDING)

    def describe(self, partition: int, columns: int, matrix_files: list[OutputFile]) -> int:
        """Write ``layer_meta.json``, and return its checksum."""
        rows = self.next_row - self._first_row
        fields = identity(self._parameters, partition, self._first_row, rows, columns)
        fields["pieces"] = self._directory
        fields["files"] = {
            file.path.relative_to(self._folder).as_posix(): {
                "size": file.size,
                "checksum": file.checksum,
            }
            for file in (*self._files, *matrix_files)
        }
        return write_file(self._folder / layout.LAYER_META, to_json(fields)).checksum
