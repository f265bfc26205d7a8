"""Measure obikmer-dask beside native tools, and print the figures as Markdown tables.

The exit status is 1 if an answer is wrong or a case fails, but not if a target is missed.
"""

import argparse
import compileall
import os
import sys
import tempfile
import traceback
from importlib import import_module
from pathlib import Path

import dask

import obikmer_dask

from . import machine
from .bench import Bench
from .data import Data
from .ours import Ours
from .report import Report
from .settings import THREADS, K
from .suites import DEFAULT_SUITES, SUITES
from .tools import BenchmarkError


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        default=DEFAULT_SUITES,
        help=f"any of {', '.join(SUITES)} (default: all but the last)",
    )
    parser.add_argument(
        "--runs", type=int, default=3, metavar="N", help="runs to take a median of (default: 3)"
    )
    parser.add_argument(
        "--only", default="", metavar="TEXT", help="run only the cases with TEXT in their name"
    )
    parser.add_argument(
        "--work",
        type=Path,
        default=Path(__file__).parent / "work",
        metavar="DIR",
        help="where data and scratch files go (default: benchmarks/work)",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"no suite named {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")
    return arguments


def select_cases(suites: list[str], text: str) -> dict[str, dict]:
    """Return, by suite and by name, the cases with `text` in their name."""
    offered = {suite: import_module(f".suites.{suite}", __package__).CASES for suite in suites}
    selected = {
        suite: {name: case for name, case in cases.items() if text.lower() in name.lower()}
        for suite, cases in offered.items()
    }
    if not any(selected.values()):
        names = "\n".join(f"  {suite}: {', '.join(cases)}" for suite, cases in offered.items())
        sys.exit(f"No case has {text!r} in its name. The cases are:\n{names}")
    return {suite: cases for suite, cases in selected.items() if cases}


def run_suite(bench: Bench, suite: str, cases: dict) -> None:
    """Run cases, going on after one that fails."""
    bench.report.table(suite)
    for name, case in cases.items():
        try:
            case(bench)
        except Exception as error:
            explained = isinstance(error, BenchmarkError)
            print(error if explained else traceback.format_exc(), file=sys.stderr)
            bench.report.failure(f"{suite}: {name}")


def main() -> int:
    arguments = parse_arguments()
    work = arguments.work.resolve()
    work.mkdir(parents=True, exist_ok=True)
    kernel_cache = work / "kernels"
    os.environ["NUMBA_CACHE_DIR"] = str(kernel_cache)  # before a suite imports numba
    dask.config.set(num_workers=THREADS)
    # An installed package has its bytecode, whatever PYTHONDONTWRITEBYTECODE says.
    compileall.compile_dir(Path(obikmer_dask.__file__).parent, quiet=2)
    selected = select_cases(arguments.suites, arguments.only)

    print(f"# Benchmarks\n\n{machine.describe()}")
    print(f"- k={K}, {THREADS} threads, kernels compiled, medians of {arguments.runs} paired runs")
    report = Report()
    with tempfile.TemporaryDirectory(dir=work, prefix="scratch-") as folder:
        scratch = Path(folder)
        data = Data(work / "data")
        bench = Bench(data, Ours(scratch), report, arguments.runs, scratch, kernel_cache)
        for suite, cases in selected.items():
            run_suite(bench, suite, cases)
    report.summary()
    return 1 if report.wrong else 0


if __name__ == "__main__":
    sys.exit(main())
