"""How a long task learns that nobody waits for its result any more."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_is_cancelled: ContextVar[Callable[[], bool]] = ContextVar("is_cancelled", default=lambda: False)


class Cancelled(BaseException):
    """Unwinds a cancelled task. Like KeyboardInterrupt, it passes through `except Exception`."""


def check_cancelled() -> None:
    """Raise `Cancelled` if this task's computation has stopped. Outside a task, do nothing."""
    if _is_cancelled.get()():
        raise Cancelled


@contextmanager
def cancellable(is_cancelled: Callable[[], bool]) -> Iterator[None]:
    """Make `check_cancelled` consult `is_cancelled` in this thread."""
    token = _is_cancelled.set(is_cancelled)
    try:
        yield
    finally:
        _is_cancelled.reset(token)
