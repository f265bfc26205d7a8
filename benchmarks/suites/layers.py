"""What additions cost, what layers cost a query, and how often fingerprints match by chance."""

import shutil
from functools import partial

from obikmer_dask import build_collection, open_collection

from ..bench import Bench
from ..dna import as_integers, random_sequence, read_fasta, sample_kmers
from ..files import removed
from ..layered import grown
from ..report import NANOSECONDS, PERCENT, SECONDS, Target
from ..settings import EXACT_KINDS, K
from ..timing import Run, call, seconds, seconds_each

KMERS = 2_000_000
READS = 100_000
READ_LENGTH = 150
NEAR_FORMULA = Target(at_least=0.85, at_most=1.15)


def addition(bench: Bench) -> None:
    *earlier, last = genomes = bench.data.bacteria()
    original, copy = bench.ours.collection(earlier), bench.new_folder() / "copy.obk"

    def add() -> Run:
        shutil.copytree(original, removed(copy))
        return bench.ours.compute("add", copy, last)

    def add_here() -> Run:
        return call(open_collection(shutil.copytree(original, removed(copy))).add, last)

    def build_here() -> Run:
        return call(build_collection, genomes, removed(copy.with_name("all.obk")))

    jobs = add, partial(bench.ours.build, genomes), add_here, build_here
    adds, builds, added_here, built_here = bench.rounds(*jobs)
    name = "adding the 16th bacterium, against building all 16"
    kmers = (len(open_collection(path)) for path in (copy, builds[-1].result))
    bench.report.answer(f"{name}: k-mers", *kmers)
    for way, pair in {"call": (added_here, built_here), "command": (adds, builds)}.items():
        bench.report.ratio(f"{name}, as a {way}", *map(seconds, pair), SECONDS, Target(at_most=0.5))


def query_time(bench: Bench, kind: str) -> None:
    genomes = tuple(bench.data.bacteria())
    paths = (
        bench.ours.collection(list(genomes), evidence=kind),
        grown(bench, genomes, len(genomes), evidence=kind),
    )
    present = "".join(read_fasta(genome)[0][: KMERS // len(genomes)] for genome in genomes)
    for origin, bases in ("present", present), ("absent", random_sequence(KMERS, seed=0)):
        queries = {"query": [bases], "lookup": as_integers(sample_kmers(bases, KMERS))}
        for method, argument in queries.items():
            jobs = (partial(bench.ours.call, path, method, argument) for path in paths)
            one, many = (seconds_each(runs, KMERS) for runs in bench.rounds(*jobs))
            name = f"`{method}` in bacteria, {kind}, {origin}: a k-mer in 16 layers, against one"
            target = Target(at_most=4) if (method, origin) == ("query", "absent") else None
            bench.report.ratio(name, many, one, NANOSECONDS, target)


def false_positives(bench: Bench) -> None:
    bits = 8
    genomes = tuple(bench.data.bacteria()[:4])
    absent = as_integers(sample_kmers(random_sequence(10 * KMERS, seed=0), KMERS))
    present = as_integers(sample_kmers(read_fasta(genomes[-1])[0], KMERS))
    right = open_collection(grown(bench, genomes, 1)).lookup(present)
    for layers in 1, 4:
        name = f"approx, {bits} bits, layers: {layers}"
        path = grown(bench, genomes, layers, evidence="approx", fingerprint_bits=bits)
        collection = open_collection(path)
        wrong = (collection.lookup(present) != right).any(axis=1).sum()
        bench.report.answer(f"{name}: indexed k-mers with a wrong row", wrong, 0)
        rate, formula = collection.lookup(absent).any(axis=1).mean(), 1 - (1 - 2**-bits) ** layers
        measure = f"{name}: absent k-mers that match, against the formula"
        bench.report.ratio(measure, rate, formula, PERCENT, NEAR_FORMULA)


def findere(bench: Bench) -> None:
    bases = random_sequence(READS * READ_LENGTH, seed=0)
    reads = [bases[start : start + READ_LENGTH] for start in range(0, len(bases), READ_LENGTH)]
    genome = bench.data.bacterium("COL")
    for bits, z in (12, 1), (6, 2), (4, 3):
        path = bench.ours.collection(genome, evidence="approx", fingerprint_bits=bits)
        rate = len(open_collection(path).query(reads, z=z)) / READS
        formula = (READ_LENGTH - K - z + 2) / 2 ** (bits * z)
        measure = f"approx, {bits} bits, z={z}: random reads that match, against the formula"
        bench.report.ratio(measure, rate, formula, PERCENT, NEAR_FORMULA)


CASES = {
    "addition": addition,
    **{f"query time {kind}": partial(query_time, kind=kind) for kind in EXACT_KINDS},
    "approx false positives": false_positives,
    "approx findere": findere,
}
