"""Sparse evidence: a minimizer's slot leads to the places where it occurs."""

import numpy as np

from obikmer_dask.kernels.evidence.anchor import build_anchors
from obikmer_dask.kernels.evidence.anchor_probe import probe_anchors
from obikmer_dask.kernels.evidence.search import Search
from obikmer_dask.kernels.evidence.slot_probe import probe_pointers
from obikmer_dask.kernels.sequence.routing import find_minimizers
from obikmer_dask.kernels.sequence.superkmer import canonical_kmers, lengths
from obikmer_dask.store import layout
from obikmer_dask.store.evidence.exact import ExactWriter
from obikmer_dask.store.evidence.hashed import HashedLayer
from obikmer_dask.store.layer import scheme_of
from obikmer_dask.workspace import Workspace


class SparseLayer(HashedLayer):
    """Reads sparse evidence."""

    FILES = (layout.UNITIGS, layout.UNITIG_INDEX, layout.MPHF, layout.EVIDENCE)

    def probe(self, search: Search, workspace: Workspace) -> None:
        scheme = scheme_of(self.parameters)
        for batch in self._batches(search, workspace):
            if probe_anchors(self.data, *batch, search, scheme):
                probe_pointers(self.data, *batch, search, scheme.k)

    def verify_piece(self, piece: int, paths: np.ndarray) -> None:
        scheme, entry = scheme_of(self.parameters), self.pieces[piece]
        kmers = canonical_kmers(paths, scheme.k)
        if entry["minimizer_hash"]["keys"]:
            minimizers = find_minimizers(paths, scheme)[0].astype(np.uint64)
            self._verify_bijection(entry["minimizer_hash"], np.unique(minimizers))
            kmers = kmers[np.repeat(self._is_heavy(entry, minimizers), lengths(paths))]
        self._verify_bijection(entry["kmer_hash"], kmers)

    def _is_heavy(self, entry: np.void, minimizers: np.ndarray) -> np.ndarray:
        """Which of a piece's minimizers have their k-mers hashed one by one."""
        width, slots = int(entry["anchor_width"]), self._slots(entry["minimizer_hash"], minimizers)
        packed = self.data.evidence[entry["anchors"] : entry["more"]]
        bits = np.unpackbits(packed, count=entry["anchor_count"] * width, bitorder="little")
        return bits.reshape(-1, width)[slots].sum(axis=1) == width


class SparseWriter(ExactWriter):
    """Writes sparse evidence."""

    READER = SparseLayer  # type: ignore[assignment]

    def _write_piece(self, piece: np.ndarray, paths: np.ndarray) -> np.ndarray | None:
        paths, starts, places = self._in_input_order(paths)
        self._write_paths(piece, paths, starts)
        if not piece["is_split"]:
            heavy = self._write_anchors(piece, paths, starts)
            paths, starts = paths.take(heavy, axis=0), starts[heavy]
        if len(paths):
            self._write_pointers(piece, paths, starts)
        return places

    def _write_anchors(
        self, piece: np.ndarray, paths: np.ndarray, starts: np.ndarray
    ) -> np.ndarray:
        anchors = build_anchors(paths, starts, scheme_of(self.parameters), self.workspace)
        self._write_mphf(piece["minimizer_hash"], anchors.mphf)
        piece["anchors"] = self._files[layout.EVIDENCE].write(anchors.entries)
        piece["anchor_width"], piece["anchor_count"] = anchors.width, anchors.size
        piece["more"] = self._files[layout.EVIDENCE].write(anchors.more)
        return anchors.heavy
