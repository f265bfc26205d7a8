"""Many related genomes, with few file descriptors and little memory."""

from functools import partial
from io import StringIO
from pathlib import Path

import pandas as pd

from obikmer_dask import open_collection

from ..bench import Bench
from ..checks import check_budget
from ..dna import as_integers, kmer_set, read_fasta, sample_kmers
from ..files import bytes_under, label
from ..ours import compute
from ..report import BITS, MEGABYTES, NANOSECONDS, NUMBER, SECONDS, Target
from ..settings import GB, K
from ..simulated import related_genomes
from ..timing import Run, call, seconds_each

LOOKUPS = 10_000


def many_genomes(bench: Bench, mode: str) -> None:
    few, many = (related_genomes(bench.data, count) for count in (100, 1000))
    small, large = (_build(bench, genomes, mode) for genomes in (few, many))
    name = f"{len(many):,} genomes, {mode}, one run"
    times = large.seconds, small.seconds
    bench.report.ratio(f"{name}: build, against {len(few)}", *times, SECONDS, Target(at_most=12))
    _jaccard(bench, name, many, large)


def _build(bench: Bench, genomes: list[Path], mode: str) -> Run:
    build = bench.once(partial(bench.ours.build, genomes, mode=mode, memory="2GB", open_files=256))
    name = f"{len(genomes):,} genomes, {mode}"
    kmers, size = len(open_collection(build.result)), bytes_under(build.result)
    check_budget(bench, name, [build.peak_bytes], 2 * GB)
    bench.report.figure(f"{name}: k-mers", kmers, NUMBER)
    bench.report.figure(f"{name}: size", size, MEGABYTES)
    bench.report.figure(f"{name}: size a k-mer", 8 * size / kmers, BITS)
    _queries(bench, name, build.result, genomes[-1])
    return build


def _queries(bench: Bench, name: str, path: Path, genome: Path) -> None:
    collection, (bases,) = open_collection(path), read_fasta(genome)
    positions = len(bases) - K + 1
    queries, lookups = bench.rounds(
        partial(call, collection.query, [bases]),
        partial(call, collection.lookup, as_integers(sample_kmers(bases, LOOKUPS))),
    )
    hits = queries[-1].result.set_index("sample").loc[label(genome), "hits"]
    bench.report.answer(f"{name}: hits of a genome in itself", hits, positions)
    bench.report.figure(f"{name}: `query`, a k-mer", seconds_each(queries, positions), NANOSECONDS)
    bench.report.figure(f"{name}: `lookup`, a k-mer", seconds_each(lookups, LOOKUPS), NANOSECONDS)


def _jaccard(bench: Bench, name: str, genomes: list[Path], build: Run) -> None:
    jaccard = bench.once(partial(compute, "distance", build.result, metric="jaccard"))
    measure = f"{name}: all-pairs Jaccard, against the build"
    bench.report.ratio(measure, jaccard.seconds, build.seconds, SECONDS, Target(at_most=1))
    first, last = genomes[0], genomes[-1]
    a, b = (kmer_set(*read_fasta(genome)) for genome in (first, last))
    ours = pd.read_table(StringIO(jaccard.result), index_col=0).loc[label(first), label(last)]
    measure = f"{name}: Jaccard of first and last, against Python sets"
    bench.report.answer(measure, ours, 1 - len(a & b) / len(a | b), tolerance=1e-6)


CASES = {mode: partial(many_genomes, mode=mode) for mode in ("count", "presence")}
