"""Count the k-mers of a cell, sample by sample, and lay the survivors out along paths.

A cell is a few hundred super-kmers that share the first bits of their route, so its tables stay
in the nearest caches. Cells are counted one after the other until they make up a *piece*.
"""

from typing import NamedTuple

import numpy as np
from numpy import int64, uint32, uint64

from obikmer_dask.kernels.bits import ONE, ZERO, first_span, low_bits, signed
from obikmer_dask.kernels.intrinsics import leading_zeros
from obikmer_dask.kernels.jit import inline, kernel
from obikmer_dask.kernels.kmer import canonical, reverse_complement
from obikmer_dask.kernels.layer import split_of
from obikmer_dask.kernels.matrix import MAX_COUNT, RUN
from obikmer_dask.kernels.minimizer import CELL_BITS
from obikmer_dask.kernels.superkmer import (
    EXTRA,
    HEAD,
    TAG,
    TAG_BITS,
    TAIL,
    excerpt,
    flip,
    kmer_of,
    length_of,
    tag_of,
)
from obikmer_dask.workspace import Workspace

SUPERKMER = np.dtype(
    [
        ("head", "u8"),
        ("tail", "u8"),
        ("ids", "u4"),  # where the numbers of its k-mers start
        ("sighting", "u4"),  # its latest
        ("sample", "u4"),  # the first to show it
        ("support", "u4"),  # how often that sample did
    ]
)
"""A distinct super-kmer."""

SIGHTING = np.dtype([("weight", "u8"), ("superkmer", "u4"), ("sample", "u4"), ("next", "i8")])
"""How often one sample showed one super-kmer. Those of a sample form a chain."""

SAMPLE = np.dtype(
    [("first", "i8"), ("last", "i8"), ("entries", "i8"), ("min_count", "u8"), ("max_count", "u8")]
)
"""A sample's chain of sightings, the end of its entries in this cell, and its bounds."""

TOTALS = np.dtype([(name, "i8") for name in ("rows", "paths", "entries", "runs", "rare")])
"""How much of a piece's arrays is in use."""

EXHAUSTED, FULL, OVERSIZED = range(3)
_DROPPED, _KEPT = -2, -1  # the row of a k-mer that has none yet
_WELL_SUPPORTED = 4
_SMALL_TABLE_KEYS = 8192
_GOLDEN = uint64(0x9E3779B97F4A7C15)


class Limits(NamedTuple):
    """What a cell may hold, and when a piece is full. They bound memory whatever the data."""

    cell_records: int
    cell_superkmers: int
    cell_entries: int
    piece_rows: int
    piece_entries: int


class Cell(NamedTuple):
    """The tables of one cell. A k-mer's *id* is its number in order of appearance."""

    table: np.ndarray  # open addressing: one more than a super-kmer's number, then a k-mer's id
    superkmers: np.ndarray
    sightings: np.ndarray
    samples: np.ndarray
    present: np.ndarray  # the samples with a chain
    ids: np.ndarray  # of the k-mers of each distinct super-kmer
    kmers: np.ndarray  # by id
    counts: np.ndarray  # by id, for the sample in hand
    rows: np.ndarray  # by id
    entries: np.ndarray  # (id, count) of what passes the bounds, sample after sample


class Counted(NamedTuple):
    """The piece being filled, and the spectra of the partition."""

    totals: np.ndarray
    paths: np.ndarray  # records, tagged with the first sample to show them
    runs: np.ndarray
    spectra: np.ndarray  # samples × counts; the last column stands for the larger counts
    rare: np.ndarray  # (sample, count) for each k-mer in that column


def new_tables(limits: Limits, bounds: np.ndarray, workspace: Workspace) -> tuple[Cell, Counted]:
    """Room for the worst case. The pages that a partition does not need are never touched."""
    kmers, entries = limits.cell_entries + 2, limits.piece_entries + limits.cell_entries
    samples = np.zeros(len(bounds), SAMPLE)
    samples["first"], samples["min_count"], samples["max_count"] = -1, *bounds.T
    cell = Cell(
        table=workspace.empty("table", max(4 * kmers, 16 * _SMALL_TABLE_KEYS), uint32),
        superkmers=workspace.empty("superkmers", limits.cell_superkmers, SUPERKMER),
        sightings=workspace.empty("sightings", kmers, SIGHTING),
        samples=samples,
        present=np.empty(len(bounds), uint32),
        ids=workspace.empty("ids", kmers, uint32),
        kmers=workspace.empty("kmers", kmers, uint64),
        counts=workspace.empty("counts", kmers, uint64),
        rows=workspace.empty("rows", kmers, np.int32),
        entries=workspace.empty("entries", (kmers, 2), uint32),
    )
    piece = Counted(
        totals=np.zeros(1, TOTALS),
        paths=workspace.empty("paths", (limits.piece_rows + kmers, 2), uint64),
        runs=workspace.empty("runs", entries, RUN),
        spectra=workspace.zeros("spectra", (len(bounds), min(2**20 // len(bounds), 1024)), int64),
        rare=workspace.empty("rare", (entries, 2), uint32),
    )
    return cell, piece


@inline
def _clear_table(table: np.ndarray, keys: int) -> tuple[int, uint64]:
    """Empty a table for so many keys. Return the shift and the mask that find a slot in it."""
    spread = 4 if keys < _SMALL_TABLE_KEYS else 2  # a collision is a mispredicted branch
    bits = 64 - leading_zeros(uint64(keys * spread))
    for slot in range(1 << bits):
        table[slot] = 0
    return 64 - bits, low_bits(bits)


@inline
def _dereplicate(records: np.ndarray, k: int, limits: Limits, cell: Cell) -> tuple[int, int, int]:
    """Return the numbers of distinct super-kmers (-1: too many), sightings and their k-mers."""
    table, superkmers, sightings = cell.table, cell.superkmers, cell.sightings
    shift, mask = _clear_table(table, min(len(records), limits.cell_superkmers))
    distinct = seen = entries = 0
    for i in range(len(records)):
        head, tail = records[i, HEAD], records[i, TAIL] & ~TAG
        other_head, other_tail = flip(head, tail, k)
        tail = other_tail if other_head < head else tail
        head = min(head, other_head)
        sample = tag_of(records[i, TAIL])
        weight = records[i, EXTRA] if records.shape[1] > EXTRA else ONE

        slot = (head ^ tail >> TAG_BITS ^ tail) * _GOLDEN >> shift
        while table[slot]:
            known = superkmers[uint64(table[slot]) - ONE]
            if (known.head == head) & (known.tail == tail):
                break
            slot = (slot + ONE) & mask
        is_new = table[slot] == 0
        if is_new:
            if distinct == limits.cell_superkmers:
                return -1, 0, 0
            known = superkmers[distinct]
            known.head, known.tail, known.sample, known.support = head, tail, sample, 0
            distinct += 1
            table[slot] = distinct
        number = uint64(table[slot]) - ONE
        known = superkmers[number]
        if records.shape[1] <= EXTRA:
            known.support += known.sample == sample
        elif weight == ZERO:  # a path of another collection, sent only to keep its shape
            known.support = _WELL_SUPPORTED

        if is_new or sightings[known.sighting].sample != sample:
            entries += length_of(tail)
            if entries > limits.cell_entries:
                return -1, 0, 0
            known.sighting = seen
            sighting = sightings[seen]
            sighting.weight, sighting.superkmer, sighting.sample = weight, number, sample
            seen += 1
        else:
            sightings[known.sighting].weight += weight
    return distinct, seen, entries


@inline
def _number_kmers(superkmers: np.ndarray, k: int, cell: Cell) -> None:
    """Give every distinct k-mer an id, and every super-kmer the ids of its k-mers."""
    table, kmers = cell.table, cell.kmers
    total = 0
    for superkmer in superkmers:
        superkmer.ids = total
        total += length_of(superkmer.tail)
    shift, mask = _clear_table(table, total)
    kmer_mask, top, distinct, at = low_bits(2 * k), 2 * k - 2, ZERO, ZERO
    for superkmer in superkmers:
        forward, tail = superkmer.head, superkmer.tail
        reverse = reverse_complement(forward, k)
        for _ in range(length_of(tail)):
            kmer = min(forward, reverse)
            # Id 0 marks a free slot. Lending it the k-mer makes "free" and "found" one test.
            kmers[0] = kmer
            slot = (kmer ^ kmer >> 29) * _GOLDEN >> shift
            while kmers[table[slot]] != kmer:
                slot = (slot + ONE) & mask
            found = uint64(table[slot])
            kmers[distinct + ONE] = kmer
            distinct += uint64(found == ZERO)
            table[slot] = cell.ids[at] = found if found else distinct
            at += ONE
            forward = (forward << 2 | tail >> 62) & kmer_mask
            reverse = reverse >> 2 | (~tail >> 62) << top
            tail <<= 2
    for i in range(signed(distinct) + 1):
        cell.counts[i], cell.rows[i] = 0, _DROPPED


@inline
def _chain_sightings(seen: int, cell: Cell) -> int:
    """Link each sample's sightings, in order. Return how many samples there are."""
    present = 0
    for i in range(seen):
        sighting = cell.sightings[i]
        sighting.next = -1
        sample = cell.samples[sighting.sample]
        if sample.first < 0:
            sample.first = i
            cell.present[present] = sighting.sample
            present += 1
        else:
            cell.sightings[sample.last].next = i
        sample.last = i
    return present


@inline
def _tally(number: int, entries: int, cell: Cell, piece: Counted) -> int:
    """Count one sample, add to its spectrum, and list what passes its bounds from `entries` on."""
    sample, counts, ids = cell.samples[number], cell.counts, cell.ids
    at, stop = sample.first, uint64(entries)
    while at >= 0:
        sighting = cell.sightings[at]
        superkmer, weight = cell.superkmers[sighting.superkmer], sighting.weight
        for j in range(length_of(superkmer.tail) if weight else 0):
            kmer = ids[uint64(superkmer.ids + j)]
            cell.entries[stop, 0] = kmer
            stop += uint64(counts[kmer] == ZERO)
            counts[kmer] += weight
        at = sighting.next
    sample.first = -1

    spectrum, totals = piece.spectra[number], piece.totals[0]
    last, kept = uint64(len(spectrum) - 1), uint64(entries)
    least, most = sample.min_count, sample.max_count
    for i in range(entries, signed(stop)):
        kmer = cell.entries[uint64(i), 0]
        count = min(counts[kmer], MAX_COUNT)
        counts[kmer] = 0
        spectrum[min(count, last)] += 1
        if count >= last:
            piece.rare[totals.rare, 0], piece.rare[totals.rare, 1] = number, count
            totals.rare += 1
        cell.entries[kept, 0], cell.entries[kept, 1] = kmer, count
        kept += uint64((least <= count) & (count <= most))
    sample.entries = kept
    return signed(kept)


@inline
def _lay_paths(superkmers: np.ndarray, entries: int, k: int, cell: Cell, piece: Counted) -> None:
    """Give each surviving k-mer a row, along the first super-kmer that holds it.

    Well supported super-kmers go first. The others are mostly copies of them that a read's end or
    an error cut short, and would break the paths into fragments.
    """
    rows, totals = cell.rows, piece.totals[0]
    for i in range(entries):
        rows[cell.entries[i, 0]] = _KEPT
    next_row = totals.rows
    for least, most in ((_WELL_SUPPORTED, 1 << 32), (2, _WELL_SUPPORTED), (0, 2)):
        for superkmer in superkmers:
            if not least <= superkmer.support < most:
                continue
            fresh = ZERO
            for j in range(length_of(superkmer.tail)):
                kmer = cell.ids[uint64(superkmer.ids + j)]
                row = rows[kmer]
                rows[kmer] = next_row if row == _KEPT else row
                next_row += row == _KEPT
                fresh |= uint64(row == _KEPT) << j
            while fresh:
                start, length = first_span(fresh)
                fresh &= ~low_bits(start + length)
                head, tail = excerpt(superkmer.head, superkmer.tail, start, length, k)
                piece.paths[totals.paths, HEAD] = head
                piece.paths[totals.paths, TAIL] = tail | uint64(superkmer.sample)
                totals.paths += 1
    totals.rows = next_row


@inline
def _write_runs(present: int, cell: Cell, piece: Counted) -> None:
    """Turn each sample's entries into runs of neighbouring rows with one count."""
    totals, i = piece.totals[0], ZERO
    for number in cell.present[:present]:
        stop = uint64(cell.samples[number].entries)
        while i < stop:
            low = high = signed(cell.rows[cell.entries[i, 0]])
            count = cell.entries[i, 1]
            i += ONE
            while i < stop:
                row = signed(cell.rows[cell.entries[i, 0]])
                if (cell.entries[i, 1] != count) | (row < low - 1) | (row > high + 1):
                    break
                low, high = min(low, row), max(high, row)
                i += ONE
            run = piece.runs[totals.runs]
            run.row, run.length, run.column, run.value = low, high - low + 1, number, count
            totals.runs += 1


@kernel
def count_cells(
    records: np.ndarray, offsets: np.ndarray, k: int, limits: Limits, cell: Cell, piece: Counted
) -> tuple[int, int]:
    """Add cells to a piece. Return how many were counted, and why no more.

    Records are tagged with their sample; a third word is their weight.
    """
    totals = piece.totals[0]
    for number in range(len(offsets) - 1):
        members = records[offsets[number] : offsets[number + 1]]
        if len(members) == 0:
            continue
        if totals.rows >= limits.piece_rows or totals.entries >= limits.piece_entries:
            return number, FULL
        if len(members) > limits.cell_records:
            return number, OVERSIZED
        distinct, seen, bound = _dereplicate(members, k, limits, cell)
        if distinct < 0:
            return number, OVERSIZED
        _number_kmers(cell.superkmers[:distinct], k, cell)
        present, entries = _chain_sightings(seen, cell), 0
        for sample in cell.present[:present]:
            entries = _tally(signed(sample), entries, cell, piece)
        _lay_paths(cell.superkmers[:distinct], entries, k, cell, piece)
        _write_runs(present, cell, piece)
        totals.entries += bound
    return len(offsets) - 1, EXHAUSTED


@kernel
def explode(
    records: np.ndarray, k: int, limits: Limits, cell: Cell, singles: np.ndarray, splits: np.ndarray
) -> int:
    """Turn a batch of an oversized cell into weighted single k-mers, keyed by their own hash."""
    _, seen, _ = _dereplicate(records, k, limits, cell)
    made = 0
    for sighting in cell.sightings[:seen]:
        superkmer = cell.superkmers[sighting.superkmer]
        for j in range(length_of(superkmer.tail) if sighting.weight else 0):
            kmer = canonical(kmer_of(superkmer.head, superkmer.tail, j, k), k)
            singles[made, HEAD] = kmer
            singles[made, TAIL] = ONE << TAG_BITS | uint64(sighting.sample)
            singles[made, EXTRA] = sighting.weight
            splits[made] = split_of(kmer)
            made += 1
    return made


@kernel
def retag(records: np.ndarray, sample: int, shift: int, cells: np.ndarray) -> None:
    """Move each record's cell, less `shift` bits, to `cells`, and tag it with its sample.

    A weighted record brings its own sample, above its 32-bit weight.
    """
    for i in range(len(records)):
        tail, tag = records[i, TAIL], uint64(sample)
        if records.shape[1] > EXTRA:
            tag = records[i, EXTRA] >> 32
            records[i, EXTRA] &= low_bits(32)
        cells[i] = (tail & low_bits(CELL_BITS)) >> shift
        records[i, TAIL] = tail & ~TAG | tag
