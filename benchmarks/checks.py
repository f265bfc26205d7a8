"""Checks that several suites make."""

from pathlib import Path

from obikmer_dask import open_collection

from .bench import Bench
from .comparing import table_digest
from .files import Inputs, removed
from .peers.kmc import Kmc
from .report import MEGABYTES, Target
from .settings import EXACT_KINDS, K


def check_totals(bench: Bench, name: str, collection: Path, right: tuple[int, int]) -> None:
    """Check the distinct k-mers of a collection and their occurrences.

    For a single sample they come from its spectrum, which count bounds do not touch.
    """
    opened = open_collection(collection)
    if len(opened.labels) == 1:
        spectrum = opened.spectrum(*opened.labels)
        totals = spectrum.sum(), spectrum @ spectrum.index
    else:
        totals = len(opened), opened.samples["total_kmers"].sum()
    measures = ["distinct k-mers", "occurrences"]
    for measure, ours, expected in zip(measures, totals, right, strict=True):
        bench.report.answer(f"{name}: {measure}", ours, expected)


def check_budget(bench: Bench, name: str, peaks: list[int], budget: int) -> None:
    """Hold the highest of some peaks of resident memory against a budget."""
    bench.report.figure(f"{name}: peak memory", max(peaks), MEGABYTES, Target(at_most=budget))


def check_dump(bench: Bench, name: str, inputs: Inputs, k: int = K) -> None:
    """Check every k-mer and count of one sample against KMC's."""
    kmc = Kmc(bench.new_folder(), k)
    kmc.count(inputs)
    right = table_digest(kmc.dump(), has_header=False)
    removed(kmc.folder)
    for kind in EXACT_KINDS:
        ours = dump_digest(bench, bench.ours.collection(inputs, k=k, evidence=kind))
        bench.report.answer(f"{name}, k={k}, {kind}: dump, against KMC's", ours, right)


def dump_digest(bench: Bench, collection: Path) -> str:
    """Return what identifies the rows of a collection."""
    dump = bench.scratch / "dump.tsv"
    bench.ours.compute("dump", collection, output=dump)
    digest = table_digest(dump)
    dump.unlink()
    return digest
