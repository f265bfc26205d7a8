"""BCALM, which is slow enough to run at most once for each data set."""

import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path

from ..bench import Bench
from ..files import listed, made_once
from ..settings import THREADS, K
from ..timing import Run, run
from ..tools import tool


@cache
def compact(bench: Bench, name: str) -> Run:
    """Time the compaction of a data set. The result is a FASTA file of its maximal unitigs."""
    folder = bench.new_folder()
    (folder / "inputs").write_text("".join(f"{path}\n" for path in listed(bench.data.named(name))))
    options = ["-kmer-size", K, "-abundance-min", 1, "-nb-cores", THREADS, "-verbose", 0]
    timed = run(tool("bcalm"), "-in", "inputs", "-out", "all", *options, cwd=folder)
    fasta = folder / "all.unitigs.fa"
    made_once(_kept(bench, name), lambda path: shutil.copy(fasta, path))
    return replace(timed, result=fasta)


def unitigs(bench: Bench, name: str) -> Path:
    """Return the maximal unitigs of a data set, from an earlier invocation if there was one."""
    kept = _kept(bench, name)
    return kept if kept.exists() else compact(bench, name).result


def _kept(bench: Bench, name: str) -> Path:
    return bench.data.folder / f"{name}.unitigs.fa"
