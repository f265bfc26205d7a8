"""Find the spans of rows, by drawing each on a canvas and reading off where its values change."""

from typing import NamedTuple

import numpy as np
from numpy import int64, uint8, uint32, uint64

from obikmer_dask.kernels.bits.intrinsics import match_mask, trailing_zeros
from obikmer_dask.kernels.bits.vectors import change_mask
from obikmer_dask.kernels.bits.words import ONE, signed
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.matrix.spans import Classes, put_span, span_at
from obikmer_dask.workspace import Workspace


class Canvas(NamedTuple):
    """One row. Only marked blocks are read, so a row costs little where it stays level."""

    values: np.ndarray  # rank r is at r + 1, between zeros
    marks: np.ndarray  # for each 64 ranks: whether a value may change at one of them

    @classmethod
    def for_width(cls, width: int) -> "Canvas":
        return cls(np.zeros(width + 65, uint32), np.zeros(width // 64 + 64 & -64, uint8))


@inline
def draw(canvas: Canvas, rank: int, value: int) -> None:
    """Give a rank a value."""
    canvas.values[uint64(rank + 1)] = value
    canvas.marks[uint64(rank >> 6)] = canvas.marks[uint64(rank + 1 >> 6)] = 1


@inline
def read_spans(canvas: Canvas, spans: np.ndarray, at: int) -> int:
    """Write the row's spans, and return the place after them."""
    start = value = 0
    for first in range(0, len(canvas.marks), 64):
        marked = match_mask(canvas.marks, first, uint8(1))
        while marked:
            block = first + trailing_zeros(marked)
            marked &= marked - ONE
            changes = change_mask(canvas.values, 64 * block)
            canvas.marks[uint64(block)] = changes != 0
            while changes:
                rank = 64 * block + trailing_zeros(changes)
                changes &= changes - ONE
                if value:
                    at = put_span(spans, at, start, rank, value)
                start, value = rank, signed(canvas.values[uint64(rank + 1)])
    return at


@kernel
def _read_rows(rows: np.ndarray, canvas: Canvas, bounds: np.ndarray, spans: np.ndarray) -> None:
    values = canvas.values[1:]
    for i in range(len(rows)):
        row = rows[i]
        for rank in range(len(row)):
            values[rank] = row[rank]
        canvas.marks[: (len(row) >> 6) + 1] = 1
        bounds[i + 1] = read_spans(canvas, spans, bounds[i])


def classes_of_rows(rows: np.ndarray) -> Classes:
    """A class for each row of a dense array."""
    bounds, spans = np.zeros(len(rows) + 1, int64), np.empty((np.count_nonzero(rows), 3), uint32)
    _read_rows(rows, Canvas.for_width(rows.shape[1]), bounds, spans)
    return Classes.end_to_end(bounds, spans)


@kernel
def _rows_of(runs: np.ndarray) -> int:
    rows = 0
    for run in runs:
        rows = max(rows, signed(run.row) + run.length)
    return rows


@kernel
def _list_strokes(
    runs: np.ndarray, ranks: np.ndarray, ends: np.ndarray, strokes: np.ndarray
) -> int:
    """Sort by row the strokes that erase a run, then those that draw one. Return their cells."""
    cells = total = 0
    for run in runs:
        ends[uint64(2 * signed(run.row) + 1)] += 1
        ends[uint64(2 * (signed(run.row) + run.length))] += 1
        cells += run.length
    for i in range(len(ends)):
        ends[i], total = total, total + ends[i]
    for run in runs:
        drawn, erased = uint64(2 * signed(run.row) + 1), uint64(2 * (signed(run.row) + run.length))
        rank = uint64(ranks[run.column])
        strokes[ends[drawn]], strokes[ends[erased]] = uint64(run.value) << 32 | rank, rank
        ends[drawn] += 1
        ends[erased] += 1
    return cells


@kernel
def _sweep(
    ends: np.ndarray,
    strokes: np.ndarray,
    top: int,
    canvas: Canvas,
    edges: np.ndarray,
    bounds: np.ndarray,
    spans: np.ndarray,
) -> int:
    made = done = bounds[0] = 0
    for row in range(len(ends) // 2):
        if ends[2 * row + 1] > done:
            for stroke in strokes[done : ends[2 * row + 1]]:
                draw(canvas, signed(uint32(stroke)), min(signed(stroke >> 32), top))
            done, edges[made] = signed(ends[2 * row + 1]), row
            bounds[made + 1] = read_spans(canvas, spans, bounds[made])
            made += 1
    return made


def classes_of_runs(
    runs: np.ndarray, ranks: np.ndarray, top: int, workspace: Workspace
) -> tuple[np.ndarray, Classes]:
    """Turn the runs of single columns into runs of whole rows, with no value above `top`.

    Return their edges, and the class between each edge and the next. It costs as much as there
    are runs, however many the rows and samples.
    """
    rows = _rows_of(runs)
    ends = workspace.zeros("stroke ends", 2 * rows + 2, uint32)
    strokes = workspace.empty("strokes", 2 * len(runs), uint64)
    spans = workspace.empty("swept spans", (_list_strokes(runs, ranks, ends, strokes), 3), uint32)
    edges, bounds = workspace.empty("swept edges", (2, rows + 2), int64)
    made = _sweep(ends, strokes, top, Canvas.for_width(len(ranks)), edges, bounds, spans)
    return edges[:made], Classes.end_to_end(bounds[:made], spans)


@kernel
def _add_up(
    classes: Classes, top: int, canvas: Canvas, bounds: np.ndarray, spans: np.ndarray
) -> bool:
    for number in range(len(classes.firsts)):
        own = range(classes.firsts[number], classes.stops[number])
        if bounds[number] + 2 * len(own) > len(spans):
            return False
        for at in own:
            start, stop, value = span_at(classes.spans, at)
            for rank in range(start, stop):
                draw(canvas, rank, min(canvas.values[rank + 1] + value, top))
        bounds[number + 1] = read_spans(canvas, spans, bounds[number])
        for at in own:
            start, stop, _ = span_at(classes.spans, at)
            canvas.values[start + 1 : stop + 1] = 0
    return True


def added_up(classes: Classes, width: int, top: int, room: np.ndarray) -> Classes | None:
    """Classes from spans that overlap, summed up to `top`; or None if `room` is too small."""
    bounds = np.zeros(len(classes.firsts) + 1, int64)
    fits = _add_up(classes, top, Canvas.for_width(width), bounds, room)
    return Classes.end_to_end(bounds, room) if fits else None
