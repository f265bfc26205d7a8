"""Query speed, against kmc_tools on reads and SSHash on sequences and single k-mers."""

import re
from functools import cache, partial

import numpy as np
import pandas as pd

from obikmer_dask import Collection, open_collection

from ..bench import Bench
from ..dna import as_integers, as_strings, random_sequence, read_fasta, sample_kmers
from ..ours import compute
from ..peers import bcalm
from ..peers.kmc import Kmc
from ..peers.sshash import SSHash
from ..report import NANOSECONDS, SECONDS, Target
from ..settings import EXACT_KINDS, K
from ..timing import call, seconds, seconds_each

KMERS = 10_000_000
MIN_HITS = 100  # of a read's 120 k-mers: one sequencing error usually costs it its place


def reads(bench: Bench) -> None:
    genome, fastq, folder = bench.data.pfal(), bench.data.pfal_million(), bench.new_folder()
    kmc = Kmc(bench.new_folder())
    kmc.count(genome)
    peer = kmc.filter(fastq, MIN_HITS)
    for kind in EXACT_KINDS:
        collection, output = bench.ours.collection(genome, evidence=kind), folder / "hits.tsv"
        (runs,) = bench.rounds(partial(compute, "query", collection, fastq, output=output))
        table = pd.read_table(output)
        kept = set(table.loc[table["hits"] >= MIN_HITS, "query"])
        name = f"1 M reads in pfal, {kind}, against one run of kmc_tools filter"
        bench.report.answer(f"{name}: reads judged otherwise", len(kept ^ peer.result), 0)
        bench.report.speedup(name, seconds(runs), peer.seconds, SECONDS, Target(at_least=30))


def sequence(bench: Bench, origin: str) -> None:
    bases = max(re.findall("[ACGT]+", _source(bench, origin)), key=len)[: KMERS + K - 1]
    peer, *ours = bench.rounds(
        partial(call, _sshash(bench).hits, bases),
        *(partial(call, _chrx(bench, kind).query, [bases]) for kind in EXACT_KINDS),
    )
    for kind, runs in zip(EXACT_KINDS, ours, strict=True):
        name = f"{origin} sequence in chrX, {kind}, one thread, against SSHash"
        bench.report.answer(f"{name}: hits", int(runs[-1].result["hits"].sum()), peer[-1].result)
        times = (seconds_each(each, len(bases) - K + 1) for each in (runs, peer))
        bench.report.speedup(f"{name}: a k-mer", *times, NANOSECONDS, Target(at_least=4))


def lookup(bench: Bench, origin: str) -> None:
    kmers = sample_kmers(_source(bench, origin), KMERS)
    peer, *ours = bench.rounds(
        partial(call, _sshash(bench).contains, as_strings(kmers)),
        *(partial(call, _chrx(bench, kind).lookup, as_integers(kmers)) for kind in EXACT_KINDS),
    )
    for kind, runs in zip(EXACT_KINDS, ours, strict=True):
        name = f"{origin} random k-mers in chrX, {kind}, one thread, against SSHash"
        differing = np.count_nonzero(runs[-1].result.any(axis=1) != peer[-1].result)
        bench.report.answer(f"{name}: k-mers judged otherwise", differing, 0)
        times = (seconds_each(each, KMERS) for each in (runs, peer))
        bench.report.speedup(f"{name}: a k-mer", *times, NANOSECONDS, Target(at_least=6))


def _source(bench: Bench, origin: str) -> str:
    """Return chrX if `origin` is "present", else as many random bases."""
    (chrx,) = read_fasta(bench.data.chrx())
    return chrx if origin == "present" else random_sequence(len(chrx), seed=0)


@cache
def _chrx(bench: Bench, kind: str) -> Collection:
    """Open the collection and load its kernels and files, as SSHash's index is loaded."""
    collection = open_collection(bench.ours.collection(bench.data.chrx(), evidence=kind))
    collection.query([random_sequence(100_000, seed=1)])
    collection.lookup([K * "A"])
    return collection


@cache
def _sshash(bench: Bench) -> SSHash:
    return SSHash(bcalm.unitigs(bench, "chrX"), bench.new_folder())


CASES = {
    "reads in pfal": reads,
    **{
        f"{origin} {case.__name__} in chrX": partial(case, origin=origin)
        for case in (sequence, lookup)
        for origin in ("present", "absent")
    },
}
