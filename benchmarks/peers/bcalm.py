"""BCALM."""

from dataclasses import replace
from pathlib import Path

from ..files import Inputs, listed
from ..settings import THREADS, K
from ..timing import Run, run
from ..tools import tool


def compact(inputs: Inputs, folder: Path, k: int = K) -> Run:
    """Time the compaction of some genomes. The result is a FASTA file of their maximal unitigs."""
    (folder / "inputs").write_text("".join(f"{path}\n" for path in listed(inputs)))
    options = ["-kmer-size", k, "-abundance-min", 1, "-nb-cores", THREADS, "-verbose", 0]
    timed = run(tool("bcalm"), "-in", "inputs", "-out", "all", *options, cwd=folder)
    return replace(timed, result=folder / "all.unitigs.fa")
