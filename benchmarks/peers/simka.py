"""Simka."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..files import label
from ..settings import THREADS, K
from ..timing import Run, run
from ..tools import tool

MATRICES = {
    "jaccard": "mat_presenceAbsence_jaccard",
    "bray_curtis": "mat_abundance_braycurtis",
    "chord": "mat_abundance_chord",
}


def distances(genomes: list[Path], folder: Path) -> Run:
    """Time the counting and comparing. The result maps our name for a metric to its matrix."""
    (folder / "inputs").write_text("".join(f"{label(path)}: {path}\n" for path in genomes))
    files = ["-in", folder / "inputs", "-out", folder / "out", "-out-tmp", folder / "scratch"]
    options = ["-kmer-size", K, "-abundance-min", 1, "-nb-cores", THREADS, "-simple-dist"]
    timed = run(tool("simka"), *files, *options, cwd=folder)
    matrices = {
        metric: pd.read_csv(folder / "out" / f"{name}.csv.gz", sep=";", index_col=0)
        for metric, name in MATRICES.items()
    }
    return replace(timed, result=matrices)
