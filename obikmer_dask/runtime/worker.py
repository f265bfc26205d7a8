"""What runs on a Dask worker.

A task carries only its item and the name of its call. The first one to reach a worker asks the
client for the rest, which the client sends once it has checked that worker. So the shared
arguments travel once a worker, with no helper task, and a late worker is checked like the others.
"""

import asyncio
import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from distributed import Reschedule, Worker, get_worker

from obikmer_dask.errors import ObikmerError
from obikmer_dask.nfs import refresh
from obikmer_dask.runtime.cancel import Cancelled
from obikmer_dask.runtime.compiling import on_compile
from obikmer_dask.runtime.memory import WorkerMemory, budget_in_force, sized_task
from obikmer_dask.runtime.work import Job, Work

TOPIC = "obikmer"
"""The Dask event topic on which workers tell clients (call, news, worker's address and id)."""
NEEDS_WORK = "needs-work"
COMPILING = "compiling"

_POLL_SECONDS = 0.002
_ASK_AGAIN_SECONDS = 2.0
_STOP_SECONDS = 10.0
_CALLS_KEPT = 16  # a killed client retires nothing; a live one is simply asked again


@dataclass
class _Call:
    pickled_work: bytes
    memory: int | None
    folders: list[str]
    job: Job = field(default_factory=Job)

    @cached_property
    def work(self) -> Work:
        """Unpickled by a task, because its imports would stall the worker's event loop."""
        for folder in self.folders:  # other nodes have written there since the last stage
            refresh(folder)
        return pickle.loads(self.pickled_work)


_calls: dict[tuple[str, str], _Call] = {}  # by worker and call: workers may share a process
_reported_keys: deque[Any] = deque(maxlen=1024)


def receive(
    name: str, pickled_work: bytes, memory: int | None, folders: list[str], dask_worker: Worker
) -> None:
    """Let the tasks of a call run on this worker."""
    logging.getLogger("distributed.worker").addFilter(_is_worth_logging)
    _calls.setdefault((dask_worker.id, name), _Call(pickled_work, memory, folders))
    for stale in list(_calls)[:-_CALLS_KEPT]:
        del _calls[stale]


async def retire(name: str, dask_worker: Worker) -> None:
    """Forget a call, and give any of its tasks that still run some time to stop."""
    if (call := _calls.pop((dask_worker.id, name), None)) is not None:
        await asyncio.to_thread(call.job.stop, _STOP_SECONDS)


def apply(name: str, pickled_item: bytes) -> list[Any]:
    """The task of one item. The item is pickled so that the scheduler need not import it."""
    with _task(name) as work:
        return work.apply(pickle.loads(pickled_item))


def merge(name: str, *partitions: list[Any]) -> list[Any]:
    """The task that combines some results."""
    with _task(name) as work:
        return work.merge(*partitions)


@contextmanager
def _task(name: str) -> Iterator[Work]:
    worker = get_worker()
    key = worker.get_current_task()
    state = worker.state.tasks[key]

    def abandoned() -> bool:
        return state.state == "cancelled" or worker.status.name in ("closing", "closed")

    try:
        call = _wait_for_call(worker, name, abandoned)
        work, budget = call.work, WorkerMemory.of(worker).budget(call.memory)
        with (
            call.job.task(abandoned),
            budget_in_force(budget),
            sized_task(budget, worker.state.nthreads),
            on_compile(partial(_tell_client, worker, name, COMPILING)),
        ):
            yield work
    except Cancelled:
        raise Reschedule from None  # not a failure, should the scheduler want it after all
    except ObikmerError:
        _reported_keys.append(key)
        raise


def _wait_for_call(worker: Worker, name: str, abandoned: Callable[[], bool]) -> _Call:
    next_request = 0.0
    while (call := _calls.get((worker.id, name))) is None:
        if abandoned():
            raise Cancelled
        if time.monotonic() >= next_request:
            _tell_client(worker, name, NEEDS_WORK)
            next_request = time.monotonic() + _ASK_AGAIN_SECONDS
        time.sleep(_POLL_SECONDS)
    return call


def _tell_client(worker: Worker, name: str, news: str) -> None:
    worker.log_event(TOPIC, (name, news, worker.address, worker.id))


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Drop Dask's traceback of an error that the user gets as a message anyway."""
    is_failure = str(record.msg).startswith("Compute Failed")
    return not (is_failure and isinstance(record.args, tuple) and record.args[0] in _reported_keys)
