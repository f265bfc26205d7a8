"""Checks that several suites make."""

from pathlib import Path

from .bench import Bench
from .comparing import sorted_digest
from .ours import compute, totals
from .report import MEGABYTES, Target


def check_totals(bench: Bench, name: str, collection: Path, right: tuple[int, int]) -> None:
    """Check the distinct k-mers of a collection and their occurrences."""
    measures = ["distinct k-mers", "occurrences"]
    for measure, ours, expected in zip(measures, totals(collection), right, strict=True):
        bench.report.answer(f"{name}: {measure}", ours, expected)


def check_budget(bench: Bench, name: str, peaks: list[int], budget: int) -> None:
    """Hold the highest of some peaks of resident memory against a budget."""
    bench.report.figure(f"{name}: peak memory", max(peaks), MEGABYTES, Target(at_most=budget))


def dump_digest(bench: Bench, collection: Path) -> str:
    """Return what identifies the sorted dump of a collection."""
    dump = bench.scratch / "dump.tsv"
    compute("dump", collection, output=dump)
    return sorted_digest(dump)
