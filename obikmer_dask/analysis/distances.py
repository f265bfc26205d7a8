"""All-pairs distances: integer sums from each partition, added in a tree, then a formula."""

import math
import operator

import numpy as np

from obikmer_dask.errors import ParameterError
from obikmer_dask.kernels.matrix import pairs
from obikmer_dask.parameters import one_of
from obikmer_dask.runtime.cancel import check_cancelled
from obikmer_dask.runtime.execution import Execution
from obikmer_dask.runtime.memory import TASK_BYTES
from obikmer_dask.stats.metrics import Gap, Metric, metrics
from obikmer_dask.store.snapshot import Snapshot

_READING_BYTES = TASK_BYTES // 2


def distances(snapshot: Snapshot, name: str, execution: Execution) -> np.ndarray:
    """The square matrix of a metric."""
    metric = _choose(snapshot, name)
    partitions = snapshot.occupied() or [0]
    # A thread holds a triangle for each level of the tree, and three while it adds two.
    triangles = math.ceil(math.log2(len(partitions))) + 3
    triangle_bytes = 8 * math.prod(_triangle_shape(snapshot.width, metric.gap))
    task_bytes = max(TASK_BYTES, _READING_BYTES + triangles * triangle_bytes)
    with execution.session(reads=[snapshot.root], task_bytes=task_bytes) as running:
        add = _add_wide if metric.gap.is_squared else operator.add
        overlaps = running.fold("distances", _overlaps, partitions, add, snapshot, metric.gap)
    return _apply(metric, overlaps, snapshot.width)


def _choose(snapshot: Snapshot, name: str) -> Metric:
    known, mode = metrics(snapshot.parameters.k), snapshot.parameters.mode
    one_of("metric", name, list(known))
    snapshot.require_samples_apart()
    if mode != "count" and known[name].gap is not Gap.PRESENCE:
        usable = ", ".join(other for other in known if known[other].gap is Gap.PRESENCE)
        raise ParameterError(
            f"{name} needs counts, and {snapshot.root} is in {mode} mode; "
            f"build it in count mode, or choose one of {usable}"
        )
    return known[name]


def _triangle_shape(width: int, gap: Gap) -> tuple[int, ...]:
    cells = (width + 1) * (width + 2) // 2
    return (cells, 2) if gap.is_squared else (cells,)


def _overlaps(partition: int, snapshot: Snapshot, gap: Gap) -> np.ndarray:
    """One partition's share of the triangle that `kernels.pairs` describes."""
    width = snapshot.width
    overlaps = np.zeros(_triangle_shape(width, gap), np.int64)
    deviants, tile = pairs.Deviants.for_width(width), pairs.Tile.for_width(width)
    for rows, lengths in snapshot.partition(partition).matrix.runs():
        check_cancelled()
        if gap.is_squared:
            pairs.add_products(rows, lengths, deviants, overlaps, gap is Gap.ROOTS)
        else:
            values = (rows != 0).view(np.uint8) if gap is Gap.PRESENCE else rows
            pairs.add_lengths(values, lengths, deviants, overlaps, tile)
    if not gap.is_squared:
        pairs.flush_tile(tile, overlaps)
    return overlaps


def _add_wide(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add integers of two words, carrying from the low to the high."""
    total = first + second
    total[:, 1] += total.view(np.uint64)[:, 0] < first.view(np.uint64)[:, 0]
    return total


def _integers(cells: np.ndarray) -> np.ndarray:
    """Cells of a triangle as numbers: Python's own, where they have two words."""
    if cells.ndim == 1:
        return cells
    return (cells[:, 1].astype(object) << 64) + cells.view(np.uint64)[:, 0].astype(object)


def _apply(metric: Metric, overlaps: np.ndarray, width: int) -> np.ndarray:
    """Turn the triangle into distances, a row at a time so that nothing else is as large."""
    samples = np.arange(width + 1)
    starts = samples * (samples + 1) // 2
    own = _integers(overlaps[starts + samples])

    def gaps_to_earlier(sample: int) -> np.ndarray:
        shared = _integers(overlaps[starts[sample] : starts[sample] + sample])
        return own[sample] + own[:sample] - 2 * shared

    sizes, matrix = gaps_to_earlier(width), np.zeros((width, width))
    for sample in range(1, width):
        gaps, size, earlier = gaps_to_earlier(sample), sizes[sample : sample + 1], sizes[:sample]
        matrix[sample, :sample] = row = metric.formula(gaps, size, earlier)
        matrix[:sample, sample] = (
            row if metric.is_symmetric else metric.formula(gaps, earlier, size)
        )
    return matrix
