"""KMC and kmc_tools."""

import json
from dataclasses import replace
from itertools import islice
from pathlib import Path

from ..files import Inputs, emptied, listed
from ..settings import THREADS, K
from ..timing import Run, run
from ..tools import tool


class Kmc:
    """One database of pooled, uncapped counts, in a folder of its own."""

    def __init__(self, folder: Path, k: int = K) -> None:
        self.folder, self._k = folder, k
        self._database = folder / "database"

    def count(self, inputs: Inputs, min_count: int = 1) -> Run:
        """Time the counting, from nothing. The result is the number of k-mers kept."""
        paths = listed(inputs)
        (emptied(self.folder) / "inputs").write_text("".join(f"{path}\n" for path in paths))
        file_format = "-fq" if {".fq", ".fastq"} & set(paths[0].suffixes) else "-fm"
        options = [f"-k{self._k}", f"-t{THREADS}", "-m2", f"-ci{min_count}", "-cs1000000000", "-hp"]
        files = [file_format, "-jsummary.json", "@inputs", self._database, "."]
        timed = run(tool("kmc"), *options, *files, cwd=self.folder)
        summary = json.loads((self.folder / "summary.json").read_text())
        return replace(timed, result=summary["Stats"]["#Unique_counted_k-mers"])

    def dump(self) -> Path:
        """Write the k-mers and their counts as TSV with no header."""
        path = self.folder / "dump.tsv"
        self._tools("transform", self._database, "dump", path)
        return path

    def filter(self, reads: Path, min_hits: int) -> Run:
        """Time the search of FASTQ reads. The result names those with enough hits."""
        path = self.folder / "kept.fq"
        timed = self._tools("filter", self._database, reads, f"-ci{min_hits}", path)
        with path.open() as kept:
            names = {header[1:].split()[0] for header in islice(kept, 0, None, 4)}
        return replace(timed, result=names)

    def _tools(self, *arguments: object) -> Run:
        return run(tool("kmc_tools"), f"-t{THREADS}", "-hp", *arguments)
