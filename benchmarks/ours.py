"""Run obikmer-dask as a user does, and keep the collections that several suites need."""

import hashlib
import json
import sysconfig
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from .files import Inputs, listed, removed
from .settings import THREADS, K
from .timing import Run, run

PROGRAM = Path(sysconfig.get_path("scripts"), "obikmer-dask")
BUILD_DEFAULTS = {"k": K, "mode": "count", "min_count": 1, "evidence": "exact"}


def flags(**options: object) -> list[object]:
    """Spell keyword arguments as command-line flags."""
    words: list[object] = []
    for name, value in options.items():
        words += [f"-{name}" if len(name) == 1 else f"--{name.replace('_', '-')}", value]
    return words


def compute(*arguments: object, output: Path | None = None, **options: object) -> Run:
    """Time a command that runs on threads, first deleting its `output`."""
    destination = flags(o=removed(output)) if output else []
    return run(PROGRAM, *arguments, *destination, *flags(threads=THREADS, **options))


def totals(collection: Path) -> tuple[int, int]:
    """Return the distinct k-mers of a collection, and their occurrences in all samples."""
    info = json.loads(run(PROGRAM, "info", collection, "--json").result)
    return info["kmers"], sum(sample["total_kmers"] for sample in info["samples"])


class Ours:
    """Builds collections in a folder, one for each choice of inputs and options."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._finished: set[Path] = set()

    def build(
        self,
        inputs: Inputs,
        *,
        scheduler: str | None = None,
        env: Mapping[str, str] | None = None,
        open_files: int | None = None,
        **options: object,
    ) -> Run:
        """Time a build from nothing. The result is the collection's path."""
        path = self._path(inputs, options)
        self._finished.discard(path)
        where = flags(scheduler=scheduler) if scheduler else flags(threads=THREADS)
        arguments = [*listed(inputs), *flags(o=removed(path), **BUILD_DEFAULTS | options), *where]
        timed = run(PROGRAM, "build", *arguments, env=env, open_files=open_files)
        self._finished.add(path)
        return replace(timed, result=path)

    def collection(self, inputs: Inputs, **options: object) -> Path:
        """Return a collection to read from, building it unless this invocation has."""
        path = self._path(inputs, options)
        return path if path in self._finished else self.build(inputs, **options).result

    def _path(self, inputs: Inputs, options: dict[str, object]) -> Path:
        recipe = repr((listed(inputs), sorted((BUILD_DEFAULTS | options).items())))
        return self._folder / f"{hashlib.sha256(recipe.encode()).hexdigest()[:16]}.obk"
