"""Many small steps on the disk at once. Syncs and deletions are nearly all waiting."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import dask.config
import dask.threaded

from obikmer_dask.store.files import remove

_AT_ONCE = 8


def overlapped(step: Callable[[Path], object], paths: Sequence[Path]) -> None:
    """Take a step on each path, in any order; in turn where one thread has been asked for."""
    if len(paths) < _AT_ONCE or dask.config.get("num_workers", None) == 1:
        for path in paths:
            step(path)
        return
    tasks = {("disk", n): (partial(_failure, step, path),) for n, path in enumerate(paths)}
    failures = dask.threaded.get(tasks, list(tasks), num_workers=_AT_ONCE, callbacks=())
    for failure in filter(None, failures):
        raise failure


def _failure(step: Callable[[Path], object], path: Path) -> Exception | None:
    """Dask would raise at once, and leave the other steps running behind its caller's back."""
    try:
        step(path)
    except Exception as error:
        return error
    return None


def thin_out(folder: Path) -> None:
    """Delete most of a folder that is to go. What fails is left for its removal to report."""
    overlapped(_try_removing, [path for top in _within(folder) for path in _within(top) or [top]])


def _within(path: Path) -> list[Path]:
    with suppress(OSError):
        return [] if path.is_symlink() else [path / name for name in os.listdir(path)]
    return []


def _try_removing(path: Path) -> None:
    with suppress(OSError):
        remove(path)
