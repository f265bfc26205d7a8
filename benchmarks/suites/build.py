"""Time, memory and size of a build in count mode, against KMC's counting alone."""

from functools import partial

from ..bench import Bench
from ..files import bytes_under
from ..ours import totals
from ..peers.kmc import Kmc
from ..report import BITS, MEGABYTES, SECONDS, Target
from ..settings import EXACT_KINDS
from ..timing import peaks, seconds

MOST_TIME = {  # as a multiple of KMC's
    "bacteria": {"exact": 1.0, "sparse": 0.7},
    "chrX": {"exact": 1.25, "sparse": 0.7},
    "pacbio": {"exact": 1.5, "sparse": 0.8},
    "pfal30": {"exact": 0.5, "sparse": 0.4},
    "pfal30.gz": {"exact": 0.6, "sparse": 0.5},
}
BITS_TARGETS = {
    ("bacteria", "exact"): Target(at_most=34),
    ("bacteria", "sparse"): Target(at_most=14),
}
MIN_COUNT = {"pfal30": 2, "pfal30.gz": 2}


def against_kmc(bench: Bench, dataset: str) -> None:
    report = bench.report
    inputs, min_count = bench.data.named(dataset), MIN_COUNT.get(dataset, 1)
    kmc = Kmc(bench.new_folder())
    build = partial(bench.ours.build, inputs, min_count=min_count)
    counts, *builds = bench.rounds(
        partial(kmc.count, inputs, min_count),
        *(partial(build, evidence=kind) for kind in EXACT_KINDS),
    )
    kmers, kmc_bytes = counts[-1].result, bytes_under(kmc.folder)
    for kind, runs in zip(EXACT_KINDS, builds, strict=True):
        name, collection = f"{dataset}, {kind}, against KMC", runs[-1].result
        target = Target(at_most=MOST_TIME[dataset][kind])
        size = bytes_under(collection)
        report.answer(f"{name}: k-mers", totals(collection)[0], kmers)
        report.ratio(f"{name}: time", seconds(runs), seconds(counts), SECONDS, target)
        report.ratio(f"{name}: peak memory", peaks(runs), peaks(counts), MEGABYTES)
        report.ratio(f"{name}: size", size, kmc_bytes, MEGABYTES)
        bits_target = BITS_TARGETS.get((dataset, kind))
        report.figure(f"{dataset}, {kind}: size a k-mer", 8 * size / kmers, BITS, bits_target)


CASES = {dataset: partial(against_kmc, dataset=dataset) for dataset in MOST_TIME}
