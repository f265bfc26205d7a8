"""Builds within a memory budget, and how their time grows with the input."""

from functools import partial

from .. import reference
from ..bench import Bench
from ..checks import check_budget, check_totals
from ..report import NANOSECONDS, NUMBER, SECONDS, Target
from ..settings import EXACT_KINDS, GB
from ..simulated import pfal_tenfold
from ..timing import peaks, seconds_each


def within_budget(bench: Bench, dataset: str) -> None:
    build = bench.once(partial(bench.ours.build, bench.data.named(dataset), memory="1GB"))
    name = f"{dataset} in 1 GB"
    check_totals(bench, name, build.result, reference.TOTALS[dataset])
    check_budget(bench, name, [build.peak_bytes], GB)
    bench.report.figure(f"{name}: time", [build.seconds], SECONDS)


def tenfold(bench: Bench, kind: str) -> None:
    build = partial(bench.ours.build, evidence=kind, memory="1GB")
    (small,) = bench.rounds(partial(build, bench.data.pfal()))
    large = bench.once(partial(build, pfal_tenfold(bench.data)))
    small_kmers, small_occurrences = reference.TOTALS["pfal"]
    kmers, occurrences = bench.ours.totals(large.result)
    name = f"ten times pfal in 1 GB, {kind}"
    bench.report.answer(f"{name}: occurrences", occurrences, 10 * small_occurrences)
    bench.report.ratio(f"{name}: k-mers, against pfal", kmers, small_kmers, NUMBER)
    times = seconds_each([large], kmers), seconds_each(small, small_kmers)
    bench.report.ratio(f"{name}: a k-mer, against pfal", *times, NANOSECONDS, Target(at_most=1.25))
    check_budget(bench, name, peaks([*small, large]), GB)


CASES = {
    **{dataset: partial(within_budget, dataset=dataset) for dataset in ("pfal30", "pacbio")},
    **{f"tenfold {kind}": partial(tenfold, kind=kind) for kind in EXACT_KINDS},
}
