"""The layouts that store each distinct row once: runs of class numbers, and tables of classes.

With ``"classes"`` each partition has a table of its own. With ``"shared"`` the tables lie in a few
of the partitions, and together serve them all.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path

import numpy as np

from obikmer_dask.kernels.matrix.spans import Classes, as_steps, bounds_of, undo_steps
from obikmer_dask.store import layout
from obikmer_dask.store.files import OutputFile
from obikmer_dask.store.layer import Layer
from obikmer_dask.store.matrix.planes import PlaneWriter, read_planes
from obikmer_dask.store.matrix.step import Step, size_of, stretches_of

BAND_BITS = 19
LENGTH, NUMBER = 0, 1  # the fields of a run

_BLOCK_SPANS = 1 << 17


def write_runs(folder: Path, bands: Iterable[np.ndarray]) -> list[OutputFile]:
    """Write the runs of every band of a partition."""
    with PlaneWriter(folder / layout.RUNS, 2) as writer:
        firsts = [0]
        for runs in bands:
            writer.append(runs)
            firsts.append(writer.rows)
        return writer.end(bands=firsts)


class TableWriter(ExitStack):
    """Takes classes, then `end`, inside a ``with`` block."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        with ExitStack() as stack:
            self._sizes = stack.enter_context(PlaneWriter(folder / layout.CLASSES, 1))
            self._spans = stack.enter_context(PlaneWriter(folder / layout.SPANS, 3))
            self.push(stack.pop_all())
        self._blocks: list[list[int]] = []

    @property
    def count(self) -> int:
        """The classes so far."""
        return self._sizes.rows

    def append(self, classes: Classes) -> None:
        """Add classes that lie end to end, and of which none is empty."""
        for _, inside in stretches_of(classes.firsts // _BLOCK_SPANS):
            first = int(classes.firsts[inside.start])
            self._blocks.append([self.count + inside.start, self._spans.rows + first])
        self._sizes.append(classes.sizes[:, None])
        self._spans.append(as_steps(classes))

    def end(self) -> list[OutputFile]:
        """Complete the table, and return its files."""
        blocks = [*self._blocks, [self.count, self._spans.rows]]
        return [*self._sizes.end(blocks=blocks), *self._spans.end()]


class ClassStep(Step):
    """Numbers the classes of all the step's tables from 1 on, by partition."""

    @property
    def band_bits(self) -> int:
        return BAND_BITS

    @cached_property
    def _firsts(self) -> np.ndarray:
        """The classes in the tables before each partition's."""
        return bounds_of(np.array(self.record.classes))

    @property
    def _is_shared(self) -> bool:
        return self.record.matrix == "shared"

    def numbers(self, layer: Layer, band: int) -> tuple[np.ndarray, int]:
        partition = layer.meta["partition"]
        base, stop = self._firsts[[0, -1] if self._is_shared else [partition, partition + 1]]

        def decode() -> tuple[np.ndarray, int]:
            array = layer.array(layout.RUNS)
            runs = read_planes(array, *array.attributes["bands"][band : band + 2])
            layer.relax()
            rows = min(layer.stop_row - (band << BAND_BITS), 1 << BAND_BITS)
            if runs[:, LENGTH].sum() != rows or runs[:, NUMBER].max() > stop - base:
                raise array.damaged("its runs do not fit the rows and the classes")
            return np.repeat(runs[:, NUMBER], runs[:, LENGTH])[:, None], 4 * rows

        return self._own.get(layer, ("numbers", band), decode), int(base)

    def blocks(self, numbers: np.ndarray) -> Iterator[tuple[Classes, slice, int]]:
        for partition, own in stretches_of(np.searchsorted(self._firsts, numbers) - 1):
            layer, base = self.layer_in(partition), int(self._firsts[partition]) + 1
            array = layer.array(layout.CLASSES)
            blocks = np.array(array.attributes["blocks"])
            size = self._firsts[partition + 1] - self._firsts[partition]
            if (blocks[0, 0], blocks[-1, 0]) != (0, size) or (np.diff(blocks[:, 0]) < 0).any():
                raise array.damaged("its blocks do not fit its classes")
            edges = (own.start + np.searchsorted(numbers[own], blocks[:, 0] + base)).tolist()
            for block, first in enumerate(blocks[:-1, 0].tolist()):
                if edges[block] < edges[block + 1]:
                    yield self._block(layer, block), slice(*edges[block : block + 2]), base + first

    def _block(self, layer: Layer, block: int) -> Classes:
        def decode() -> tuple[Classes, int]:
            sizes, spans = layer.array(layout.CLASSES), layer.array(layout.SPANS)
            own, own_spans = zip(*sizes.attributes["blocks"][block : block + 2], strict=True)
            bounds, steps = (
                bounds_of(read_planes(sizes, *own)[:, 0]),
                read_planes(spans, *own_spans),
            )
            layer.relax()
            classes = Classes.end_to_end(bounds, steps)
            if bounds[-1] != len(steps) or not undo_steps(classes, len(self.record.columns)):
                raise spans.damaged("its spans do not fit the classes and the samples")
            return classes, size_of(classes)

        return (self._common if self._is_shared else self._own).get(layer, ("block", block), decode)
