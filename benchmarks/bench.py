"""What a suite works with: data, our program, a report, and the way to repeat a job."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .data import Data
from .files import files_under
from .ours import Ours
from .report import Report
from .timing import Run

Job = Callable[[], Run]


@dataclass(frozen=True)
class Bench:
    """One invocation of the benchmark. `scratch` goes when it ends."""

    data: Data
    ours: Ours
    report: Report
    runs: int
    scratch: Path
    kernel_cache: Path

    def once(self, job: Job) -> Run:
        """Run a job with its kernels compiled: if it had to compile any, run it again."""
        compiled = self._compiled()
        first = job()
        return first if compiled == self._compiled() else job()

    def rounds(self, *jobs: Job) -> list[list[Run]]:
        """Return each job's runs. Jobs take turns, so that a slow spell hits them all alike."""
        rounds = [[self.once(job) for job in jobs] for _ in range(self.runs)]
        return [list(runs) for runs in zip(*rounds, strict=True)]

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    def _compiled(self) -> dict[Path, int]:
        return {path: path.stat().st_mtime_ns for path in files_under(self.kernel_cache)}
