"""One call of a stage, as a process that runs its tasks sees it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from typing import Any

from obikmer_dask.runtime.cancel import cancellable, check_cancelled


@dataclass(frozen=True)
class Work:
    """What all tasks of a call share. Its methods take and give bag partitions of one value."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    combine: Callable[[Any, Any], Any] | None = None
    fan_in: int = 2

    def apply(self, item: Any) -> list[Any]:
        return [self.function(item, *self.args)]

    def merge(self, *partitions: list[Any]) -> list[Any]:
        assert self.combine is not None
        return [reduce(self.combine, (value for (value,) in partitions))]


class Job:
    """Keeps count of the running tasks of one call, so that they can be stopped and awaited."""

    def __init__(self) -> None:
        self._stopped = False
        self._running = 0
        self._changed = threading.Condition()

    @contextmanager
    def task(self, abandoned: Callable[[], bool] = lambda: False) -> Iterator[None]:
        """Run one task, which is cancelled once the job is stopped or `abandoned` says so."""
        with self._changed:
            self._running += 1
        try:
            with cancellable(lambda: self._stopped or abandoned()):
                check_cancelled()
                yield
        finally:
            with self._changed:
                self._running -= 1
                self._changed.notify_all()

    def stop(self, timeout: float | None = None) -> None:
        """Cancel the tasks, and wait for those that are running to end."""
        with self._changed:
            self._stopped = True
            self._changed.wait_for(lambda: self._running == 0, timeout)
