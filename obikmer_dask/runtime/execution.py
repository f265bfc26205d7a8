"""The keyword arguments that say where and how an operation runs."""

import os
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypedDict

from obikmer_dask.runtime.memory import TASK_BYTES
from obikmer_dask.runtime.session import Paths, Session, session

if TYPE_CHECKING:
    from distributed import Client


class RunOptions(TypedDict, total=False):
    """What every operation on Dask accepts. They mean what they do for `build_collection`."""

    memory: int | str | None
    scratch: str | os.PathLike[str] | None
    client: "Client | None"
    progress: bool | None


@dataclass(frozen=True)
class Execution:
    """The same, checked for spelling and with their defaults."""

    memory: int | str | None = None
    scratch: str | os.PathLike[str] | None = None
    client: "Client | None" = None
    progress: bool | None = None

    def session(
        self, *, reads: Paths = (), task_bytes: int = TASK_BYTES
    ) -> AbstractContextManager[Session]:
        return session(
            client=self.client,
            memory=self.memory,
            progress=self.progress,
            task_bytes=task_bytes,
            reads=reads,
        )
