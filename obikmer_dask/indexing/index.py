"""The index stage: each task counts one partition and stages its new layer."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from obikmer_dask.indexing.count import Count, Counter, Piece
from obikmer_dask.indexing.placement import place
from obikmer_dask.indexing.sorter import Sorter
from obikmer_dask.kernels.bits.grouping import as_words
from obikmer_dask.kernels.matrix.bands import RUN, cut_runs, renumber_runs
from obikmer_dask.parameters import Parameters
from obikmer_dask.runtime.cancel import check_cancelled
from obikmer_dask.stats.spectra import Spectra
from obikmer_dask.store import layout
from obikmer_dask.store.evidence.kinds import KINDS
from obikmer_dask.store.files import (
    OutputFile,
    publishing,
    remove,
    replace_file,
    write_file,
    writing,
)
from obikmer_dask.store.matrix.dense_writer import (
    Bands,
    band_bits,
    count_type,
    write_counts,
    write_presence,
)
from obikmer_dask.store.snapshot import Snapshot
from obikmer_dask.workspace import Workspace, borrow

_SUMMARY = "summary.json"
_LAYER = "layer"
_RUN_BATCH = 1 << 16


@dataclass(frozen=True)
class Index:
    """What the index tasks of a job share. `base` is the collection that is being added to."""

    count: Count
    folder: Path
    parameters: Parameters
    base: Snapshot | None

    def staged_layer(self, partition: int) -> Path:
        return self.folder / layout.partition_name(partition) / _LAYER


@dataclass(frozen=True)
class Summary:
    """Of some partitions: their spectra, and the rows and checksum of those that wrote a layer."""

    spectra: Spectra = field(default_factory=Spectra)
    layers: dict[int, list[int]] = field(default_factory=dict)

    def __add__(self, other: "Summary") -> "Summary":
        return Summary(self.spectra + other.spectra, self.layers | other.layers)


def count_partition(partition: int, job: Count) -> Spectra:
    """Count a partition for its spectra alone, unless an earlier try has."""
    path = job.scratch / f"spectra_{partition:05d}.json"
    with writing(path):
        if path.exists():
            return Spectra.from_lists(json.loads(path.read_bytes()))
        if not (slices := job.slices(partition)):
            return Spectra()
        with borrow("build") as workspace:
            counter = Counter(job, workspace)
            for _ in counter.pieces(slices):
                pass
    replace_file(path, json.dumps(counter.spectra.to_lists()).encode())
    return counter.spectra


def index_partition(partition: int, job: Index) -> Summary:
    """Count and index a partition, unless an earlier try has."""
    folder = job.staged_layer(partition).parent
    if not folder.exists():
        if not (slices := job.count.slices(partition)):
            return Summary()
        with borrow("build") as workspace, publishing(folder) as temporary:
            temporary.mkdir()
            counter = Counter(job.count, workspace)
            with Sorter("runs", 2, job.count.capacity, workspace, job.count.scratch) as runs:
                builder = _LayerBuilder(temporary / _LAYER, partition, job, runs, workspace)
                with builder.writer:
                    for piece in counter.pieces(slices):
                        builder.add(piece)
                    builder.writer.end_pieces()
                fields = {"layer": builder.finish(), "spectra": counter.spectra.to_lists()}
            write_file(temporary / _SUMMARY, json.dumps(fields).encode())
    with writing(folder):
        fields = json.loads((folder / _SUMMARY).read_bytes())
    layers = {partition: fields["layer"]} if fields["layer"] else {}
    return Summary(Spectra.from_lists(fields["spectra"]), layers)


class _LayerBuilder:
    """Gives counted k-mers their rows, old or new, and gathers their counts for the matrix."""

    def __init__(
        self, folder: Path, partition: int, job: Index, runs: Sorter, workspace: Workspace
    ) -> None:
        self._folder, self._partition, self._runs = folder, partition, runs
        self._parameters, self._workspace = job.parameters, workspace
        self._columns = len(job.count.bounds)
        self._first_row = job.base.rows(partition) if job.base else 0
        earlier = job.base.partition(partition) if job.base and self._first_row else None
        self._census = np.zeros(3, np.int64)
        folder.mkdir()
        writer = KINDS[job.parameters.evidence].writer
        self.writer = writer(folder, job.parameters, self._columns, earlier, workspace)

    def add(self, piece: Piece) -> None:
        rows = place(piece, self.writer)
        if self._parameters.mode != "set":
            self._add_runs(piece.runs, rows)

    def _add_runs(self, counted: np.ndarray, rows: np.ndarray | int) -> None:
        """Send runs to the sorter. `rows` is what `place` gave for their k-mers."""
        workspace, bits = self._workspace, band_bits(self._columns)
        for start in range(0, len(counted), _RUN_BATCH):
            runs = counted[start : start + _RUN_BATCH]
            cells = int(runs["length"].sum())
            if isinstance(rows, int):
                first_row = rows
            else:
                moved = workspace.empty("renumbered", cells, RUN)
                runs, first_row = moved[: renumber_runs(runs, rows, moved)], 0
            parts = workspace.empty("run parts", cells, RUN)
            bands = workspace.empty("run bands", cells, np.uint32)
            made = cut_runs(runs, first_row, bits, parts, bands, self._census)
            self._runs.add(as_words(parts[:made]), bands[:made])

    def finish(self) -> list[int] | None:
        """Write the matrix. Return the layer's rows and checksum, or None if it has nothing."""
        rows = self.writer.next_row - self._first_row
        if not rows and not self._census.any():
            remove(self._folder)
            return None
        return [rows, self.writer.describe(self._partition, self._write_matrix())]

    def _bands(self) -> Bands:
        self._runs.seal()
        for number, runs in self._runs.buckets():
            check_cancelled()
            yield number, runs.reshape(-1).view(RUN)

    def _write_matrix(self) -> list[OutputFile]:
        if self._parameters.mode == "set":
            return []
        shape, bands = (self.writer.next_row, self._columns), self._bands()
        if self._parameters.mode == "presence":
            return write_presence(self._folder, *shape, bands)
        return write_counts(self._folder, *shape, count_type(self._census), bands)
