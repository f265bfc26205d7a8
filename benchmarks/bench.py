"""What a suite works with: data, our program and its release, a report, and a way to repeat."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from .data import Data
from .files import files_under
from .peers import release
from .program import Program
from .report import Report
from .timing import Run, seconds

Job = Callable[[], Run]


@dataclass(frozen=True)
class Bench:
    """One invocation of the benchmark. `work` outlasts it, and `scratch` does not."""

    data: Data
    report: Report
    runs: int
    enough_seconds: float
    work: Path
    scratch: Path

    @cached_property
    def ours(self) -> Program:
        return Program(release.REPOSITORY, self.work / "kernels" / "ours", self.new_folder())

    @cached_property
    def release(self) -> Program:
        kernel_cache = self.work / "kernels" / "release"
        return Program(release.source(self.work), kernel_cache, self.new_folder())

    def once(self, job: Job) -> Run:
        """Run a job with its kernels compiled: if it had to compile any, run it again."""
        compiled = self._compiled()
        first = job()
        return first if compiled == self._compiled() else job()

    def rounds(self, *jobs: Job) -> list[list[Run]]:
        """Return each job's runs. Jobs take turns, so that a slow spell hits them all alike.

        A job drops out once its runs have taken `enough_seconds`.
        """
        done: list[list[Run]] = [[] for _ in jobs]
        for _ in range(self.runs):
            for job, runs in zip(jobs, done, strict=True):
                if not runs or sum(seconds(runs)) < self.enough_seconds:
                    runs.append(self.once(job))
        return done

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def close_programs(self) -> None:
        for program in vars(self).values():
            if isinstance(program, Program):
                program.close()

    def _compiled(self) -> set[Path]:
        return set(files_under(self.work / "kernels"))
