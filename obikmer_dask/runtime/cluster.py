"""Run stages on the workers of a `distributed.Client`."""

import operator
import pkgutil
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed
from distributed.comm import CommClosedError
from distributed.protocol.pickle import dumps

from obikmer_dask import workspace
from obikmer_dask.errors import ClusterError, ParameterError
from obikmer_dask.runtime import checks, worker
from obikmer_dask.runtime.memory import WorkerMemory
from obikmer_dask.runtime.progress import Display
from obikmer_dask.runtime.stage_graph import Call, fold_graph, map_graph
from obikmer_dask.runtime.work import Work

_POLL_SECONDS = 0.1

_inboxes: dict[str, SimpleQueue[tuple[str, str] | None]] = {}  # what workers say, by call


def _deliver(event: tuple[float, tuple[str, str, str]]) -> None:
    _, (call, news, address) = event
    if (inbox := _inboxes.get(call)) is not None:
        inbox.put((news, address))


def _by_name(function: Callable[..., Any]) -> Call:
    """The start of a task that imports `function` when it runs, not when it is unpickled.

    So the scheduler does without the package, and a worker that lacks it lives to be named.
    """
    return operator.call, (pkgutil.resolve_name, f"{function.__module__}:{function.__name__}")


class ClusterRunner:
    """The workers of a cluster, each of which is checked before it does any work."""

    def __init__(
        self, client: Client, memory: int | None, task_bytes: int, display: Display
    ) -> None:
        if not isinstance(client, Client) or client.asynchronous:
            raise ParameterError(f"client must be a blocking distributed.Client, not {client!r}")
        if client.status != "running":
            raise ClusterError("the client is not connected to a scheduler; make a new Client")
        self._client = client
        self._address = client.scheduler.address
        self._memory = memory
        self._task_bytes = task_bytes
        self._display = display
        self._reads: set[str] = set()
        self._writes: set[str] = set()
        with self._explaining():
            described: list[WorkerMemory] = []
            while not described:
                described = checks.check_workers(client, self._await_workers(), memory, task_bytes)
        self._checked = {each.address for each in described}
        client.subscribe_topic(worker.TOPIC, _deliver)

    @property
    def threads(self) -> int:
        with self._explaining():
            return max(1, sum(self._client.nthreads().values()))

    def require(self, reads: Sequence[str], writes: Sequence[str]) -> None:
        """Check these paths on the workers now, and on others when they join."""
        self._reads.update(reads)
        self._writes.update(writes)
        with self._explaining():
            self._checked.intersection_update(self._client.nthreads())
            checks.check_paths(self._client, sorted(self._checked), reads, sorted(set(writes)))

    def close(self) -> None:
        self._tidy_workers(workspace.release_idle)

    def run(
        self,
        stage: str,
        work: Work,
        items: Sequence[Any],
        on_item: Callable[[], None],
        on_result: Callable[[int, Any], None],
    ) -> None:
        """Run a stage, reporting each finished item and each numbered result as it comes."""
        call = uuid.uuid4().hex
        graph = map_graph(stage, [(*_by_name(worker.apply), call, dumps(item)) for item in items])
        if work.combine is not None:
            graph = fold_graph(graph, (*_by_name(worker.merge), call), work.fan_in)
        keys = list(dict.fromkeys([*graph.item_keys, *graph.result_keys]))
        futures: list[Future] = []
        with self._explaining(), self._serving(call, dumps(work), futures):
            futures += self._client.get(graph.bag.dask, keys, sync=False)
            for batch in as_completed(futures, loop=self._client.loop).batches():
                wanted = [
                    future
                    for future in batch
                    if graph.is_result(future.key) or future.status in ("error", "cancelled")
                ]
                partitions = self._client.gather(wanted) if wanted else []
                for future in batch:
                    future.release()  # or a fold would hold every partial result to the end
                    if graph.is_item(future.key):
                        on_item()
                for future, (result,) in zip(wanted, partitions, strict=True):
                    on_result(future.key[1], result)

    @contextmanager
    def _serving(self, call: str, pickled_work: bytes, futures: list[Future]) -> Iterator[None]:
        """Answer the workers while a call lasts, and stop its tasks when it ends.

        The answers need a thread: the caller's may be waiting for a lost result, which only a
        new worker can compute again.
        """
        inbox = _inboxes[call] = SimpleQueue()
        refusals: list[Exception] = []

        def serve() -> None:
            try:
                self._answer(inbox, call, pickled_work)
            except Exception as error:
                refusals.append(error)
                with suppress(Exception):  # with the scheduler gone they are cancelled already
                    self._client.cancel(futures)

        server = threading.Thread(target=serve, name="obikmer-client", daemon=True)
        server.start()
        try:
            yield
        except CancelledError:
            if refusals:
                raise refusals[0] from None
            raise
        except (ImportError, AttributeError):  # perhaps a newcomer with no version, or another
            self._admit(sorted(self._client.nthreads().keys() - self._checked))
            raise
        finally:
            _inboxes.pop(call).put(None)
            try:
                if self._client.status == "running":
                    server.join()
                self._tidy_workers(worker.retire, call)
            finally:
                for future in futures:  # last, or queued tasks would start in the freed threads
                    future.release()

    def _answer(self, inbox: SimpleQueue[Any], call: str, pickled_work: bytes) -> None:
        while True:
            messages = {inbox.get()}
            while not inbox.empty():
                messages.add(inbox.get())
            if None in messages:
                return
            if any(news == worker.COMPILING for news, _ in messages):
                self._display.announce_compiling()
            asking = {address for news, address in messages if news == worker.NEEDS_WORK}
            if asking := asking.intersection(self._client.nthreads()):
                self._admit(sorted(asking - self._checked))
                arguments = (call, pickled_work, self._memory)
                self._client.run(worker.receive, *arguments, workers=[*asking], on_error="ignore")

    def _admit(self, newcomers: list[str]) -> None:
        if newcomers:
            checks.check_workers(self._client, newcomers, self._memory, self._task_bytes)
            checks.check_paths(self._client, newcomers, sorted(self._reads), sorted(self._writes))
            self._checked.update(newcomers)

    def _await_workers(self) -> list[str]:
        if not (workers := self._client.nthreads()):
            self._display.announce(f"Waiting for a worker to join {self._address}.")
        while not workers:
            time.sleep(_POLL_SECONDS)
            workers = self._client.nthreads()
        return sorted(workers)

    def _tidy_workers(self, function: Callable[..., Any], *args: Any) -> None:
        """Failing to tidy up must not hide a result, nor the error that came first."""
        if self._client.status == "running":
            with suppress(OSError):
                self._client.run(function, *args, on_error="ignore")

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Turn Dask's reports of a broken cluster into one message."""
        try:
            yield
        except KilledWorker as error:
            raise ClusterError(
                f"task {error.task} was on several workers when they died, the last being "
                f"{error.last_worker.address}; see their logs, and whether they ran out of memory"
            ) from error
        except Exception as error:
            if isinstance(error, CommClosedError) or self._client.status != "running":
                raise ClusterError(
                    f"lost the scheduler at {self._address}; connect again and repeat the call"
                ) from error
            if isinstance(error, CancelledError):
                raise ClusterError(
                    f"the scheduler at {self._address} cancelled the work; repeat the call"
                ) from error
            raise
