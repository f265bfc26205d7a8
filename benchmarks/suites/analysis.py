"""From genomes to distances against Simka, and to maximal unitigs against BCALM."""

from functools import partial

import numpy as np

from obikmer_dask import open_collection

from .. import reference
from ..bench import Bench
from ..comparing import unitigs_apart
from ..dna import read_fasta
from ..peers import bcalm, simka
from ..report import MEGABYTES, SECONDS, Target
from ..timing import Run, in_sequence, peaks, seconds


def distances(bench: Bench) -> None:
    genomes = bench.data.bacteria()

    def build_and_compare() -> Run:
        build = bench.ours.build(genomes)
        compare = partial(bench.ours.compute, "distance", build.result)
        return in_sequence(build, compare(metric="jaccard"), compare(metric="bray_curtis"))

    (runs,) = bench.rounds(build_and_compare)
    peer = simka.distances(genomes, bench.new_folder())
    name = "bacteria to Jaccard and Bray-Curtis, against Simka"
    _report_cost(bench, name, runs, peer, Target(at_most=1 / 3))
    collection = open_collection(bench.ours.collection(genomes))
    for metric, matrix in peer.result.items():
        gap = np.abs(collection.distances(metric) - matrix).to_numpy().max()
        bench.report.answer(f"bacteria, {metric}: largest gap to Simka", gap, 0, tolerance=1e-6)


def unitigs(bench: Bench, dataset: str) -> None:
    fasta = bench.new_folder() / "unitigs.fa"

    def build_and_compact() -> Run:
        build = bench.ours.build(bench.data.named(dataset))
        return in_sequence(build, bench.ours.compute("unitigs", build.result, output=fasta))

    (runs,) = bench.rounds(build_and_compact)
    peer = bcalm.compact(bench.data.named(dataset), bench.new_folder())
    name = f"{dataset} to unitigs, against BCALM"
    _report_cost(bench, name, runs, peer, Target(at_most=1 / 4))
    bench.report.answer(f"{dataset}: unitigs", len(read_fasta(fasta)), reference.UNITIGS[dataset])
    apart = unitigs_apart(fasta, peer.result)
    bench.report.answer(f"{dataset}: unitigs that only we or BCALM give", apart, 0)


def _report_cost(bench: Bench, name: str, runs: list[Run], peer: Run, target: Target) -> None:
    bench.report.ratio(f"{name}: time", seconds(runs), [peer.seconds], SECONDS, target)
    bench.report.figure(f"{name}: peak memory", peaks(runs), MEGABYTES)


CASES = {"distances": distances, "bacteria unitigs": partial(unitigs, dataset="bacteria")}
