"""Every answer on real data that an independent tool also gives."""

from functools import partial

import pandas as pd

from obikmer_dask import Collection, open_collection

from .. import reference
from ..bench import Bench
from ..checks import check_dump, check_totals, dump_digest
from ..files import Inputs
from ..layered import grown
from ..settings import EXACT_KINDS, MIN_COUNT


def totals(bench: Bench, dataset: str) -> None:
    collection = bench.ours.collection(
        bench.data.named(dataset), min_count=MIN_COUNT.get(dataset, 1)
    )
    check_totals(bench, dataset, collection, reference.TOTALS[dataset])
    if dataset in reference.LARGEST_COUNT:
        largest = open_collection(collection).spectrum(dataset).index.max()
        bench.report.answer(f"{dataset}: largest count", largest, reference.LARGEST_COUNT[dataset])


def genome_totals(bench: Bench) -> None:
    samples = _opened(bench, bench.data.bacteria()).samples
    for genome, right in reference.GENOME_TOTALS.items():
        ours = tuple(map(int, samples.loc[genome, ["distinct_kmers", "total_kmers"]]))
        bench.report.answer(f"{genome}: distinct k-mers, occurrences", ours, right)


def chrx_spectrum(bench: Bench) -> None:
    spectrum = _opened(bench, bench.data.chrx()).spectrum("chrX")
    bench.report.answer("chrX: seen once", spectrum.loc[1], reference.CHRX_SEEN_ONCE)


def pfal30_spectrum(bench: Bench) -> None:
    answer = bench.report.answer
    collection = open_collection(bench.ours.collection(bench.data.pfal30(), min_count=2))
    repeated = collection.spectrum("pfal30").loc[2:].sum()
    answer("pfal30: seen twice or more", repeated, reference.PFAL30_SEEN_TWICE_OR_MORE)
    estimate, size = collection.estimate_genome("pfal30"), reference.PFAL_GENOME_SIZE
    answer("pfal30: valley", estimate.valley, reference.PFAL30_VALLEY)
    answer("pfal30: peak", estimate.peak, reference.PFAL30_PEAK)
    answer("pfal30: genome size", round(estimate.genome_size), size, tolerance=size // 20)


def bees(bench: Bench) -> None:
    output = bench.new_folder() / "hits.tsv"
    for kind in EXACT_KINDS:
        collection = bench.ours.collection(bench.data.bee_viruses(), evidence=kind)
        bench.ours.compute("query", collection, bench.data.bee_reads(), output=output)
        hits = pd.read_table(output).groupby("sample")["hits"]
        distinct = open_collection(collection).samples["distinct_kmers"]
        for virus, right in reference.BEES.items():
            ours = tuple(int(column[virus]) for column in (distinct, hits.size(), hits.sum()))
            bench.report.answer(f"{virus}, {kind}: k-mers, reads with a hit, hits", ours, right)


def set_operations(bench: Bench) -> None:
    col, n315 = (_opened(bench, bench.data.bacterium(name)) for name in ("COL", "N315"))
    for operation, right in reference.COL_WITH_N315.items():
        result = getattr(col, operation)(n315, bench.new_folder() / "result.obk")
        bench.report.answer(f"{operation} of COL and N315", len(result), right)


def selection(bench: Bench) -> None:
    bacteria, folder = _opened(bench, bench.data.bacteria()), bench.new_folder()
    others = [label for label in bacteria.labels if label not in reference.AUREUS]
    core = bacteria.filter(folder / "core.obk", ingroup=reference.AUREUS)
    specific = bacteria.filter(folder / "specific.obk", ingroup=reference.AUREUS, outgroup=others)
    bench.report.answer("in all S. aureus", len(core), reference.IN_ALL_AUREUS)
    bench.report.answer("in all and only them", len(specific), reference.IN_ALL_AND_ONLY_AUREUS)


def distances(bench: Bench) -> None:
    bacteria = _opened(bench, bench.data.bacteria())
    for metric, right in reference.COL_TO_JKD6008.items():
        ours = bacteria.distances(metric).loc["COL", "JKD6008"]
        bench.report.answer(f"COL to JKD6008: {metric}", ours, right, tolerance=1e-6)


def one_by_one(bench: Bench) -> None:
    genomes = bench.data.bacteria()
    added = dump_digest(bench, grown(bench, tuple(genomes), len(genomes), evidence="exact"))
    at_once = dump_digest(bench, bench.ours.collection(genomes))
    bench.report.answer("bacteria added one by one: dump, against one build", added, at_once)


def _opened(bench: Bench, inputs: Inputs) -> Collection:
    return open_collection(bench.ours.collection(inputs))


CASES = {
    "bees": bees,
    **{f"{dataset} totals": partial(totals, dataset=dataset) for dataset in reference.TOTALS},
    "bacteria by genome": genome_totals,
    "chrX spectrum": chrx_spectrum,
    "pfal30 spectrum": pfal30_spectrum,
    "set operations": set_operations,
    "selection": selection,
    "distances": distances,
    "O1_biovar dump": lambda bench: check_dump(
        bench, "O1_biovar", bench.data.bacterium("O1_biovar")
    ),
    "pfal dump": lambda bench: check_dump(bench, "pfal", bench.data.pfal()),
    "one by one": one_by_one,
}
