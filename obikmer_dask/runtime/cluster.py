"""Run stages on the workers of a `distributed.Client`."""

import operator
import pkgutil
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from queue import Empty, SimpleQueue
from typing import Any

from distributed import Client, Future, KilledWorker, as_completed
from distributed.comm import CommClosedError
from distributed.protocol.pickle import dumps

from obikmer_dask import workspace
from obikmer_dask.errors import ClusterError, ParameterError
from obikmer_dask.runtime import checks, worker
from obikmer_dask.runtime.asking import ask
from obikmer_dask.runtime.progress import Display
from obikmer_dask.runtime.stage_graph import Call, fold_graph, map_graph
from obikmer_dask.runtime.stalls import StallWatch
from obikmer_dask.runtime.work import Work

_WATCH_SECONDS = 1.0

Message = tuple[str, str, str]  # news, and the worker's address and id

_inboxes: dict[str, SimpleQueue[Message | None]] = {}  # what workers say, by call


def _deliver(event: tuple[float, tuple[str, str, str, str]]) -> None:
    _, (call, news, address, identity) = event
    if (inbox := _inboxes.get(call)) is not None:
        inbox.put((news, address, identity))


def _waiting_in(inbox: SimpleQueue[Any]) -> set[Any]:
    """All the messages that are there, once there is one or it is time to look at the workers."""
    messages = set()
    with suppress(Empty):
        messages.add(inbox.get(timeout=_WATCH_SECONDS))
        while True:
            messages.add(inbox.get_nowait())
    return messages


def _by_name(function: Callable[..., Any]) -> Call:
    """The start of a task that imports `function` when it runs, not when it is unpickled.

    So the scheduler does without the package, and a worker that lacks it lives to be named.
    """
    return operator.call, (pkgutil.resolve_name, f"{function.__module__}:{function.__name__}")


class ClusterRunner:
    """The workers of a cluster, each of which is checked before it does any work.

    None need be there: an adaptive cluster starts workers only once it has been given tasks.
    """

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
        self._stalls = StallWatch(client, display)
        self._checked: dict[str, str] = {}  # ids by address, which a later worker may inherit
        with self._explaining():
            self._admit(client.nthreads())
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
            present = sorted(self._checked.keys() & self._client.nthreads())
            passed = checks.check_paths(self._client, present, reads, sorted(set(writes)))
            self._checked = {address: self._checked[address] for address in passed}

    def tidy(self, function: Callable[..., Any], *args: Any) -> None:
        """Failing to tidy up must not hide a result, nor the error that came first."""
        if self._client.status == "running":
            with suppress(Exception):
                ask(self._client, self._client.nthreads(), function, *args)

    def close(self) -> None:
        self.tidy(workspace.release_idle)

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
        names = list(graph.bag.dask.layers)
        with self._explaining(), self._serving(call, dumps(work), names, futures):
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
    def _serving(
        self, call: str, pickled_work: bytes, names: list[str], futures: list[Future]
    ) -> Iterator[None]:
        """Answer the workers while a call lasts, and stop its tasks when it ends.

        The answers need a thread: the caller's may be waiting for a lost result, which only a
        new worker can compute again.
        """
        inbox = _inboxes[call] = SimpleQueue()
        refusals: list[Exception] = []

        def serve() -> None:
            try:
                self._answer(inbox, call, pickled_work, names)
            except Exception as error:
                refusals.append(error)
                while call in _inboxes:  # the tasks may be still on their way to the scheduler
                    with suppress(Exception):  # if it is gone, they are cancelled already
                        self._client.cancel(futures)
                    _waiting_in(inbox)

        server = threading.Thread(target=serve, name="obikmer-client", daemon=True)
        server.start()
        try:
            yield
        except CancelledError:
            if refusals:
                raise refusals[0] from None
            raise
        except (ImportError, AttributeError):  # perhaps a newcomer with no version, or another
            self._admit(self._client.nthreads().keys() - self._checked.keys())
            raise
        finally:
            _inboxes.pop(call).put(None)
            try:
                if self._client.status == "running":
                    server.join()
                self.tidy(worker.retire, call)
            finally:
                for future in futures:  # last, or queued tasks would start in the freed threads
                    future.release()

    def _answer(
        self, inbox: SimpleQueue[Any], call: str, pickled_work: bytes, names: list[str]
    ) -> None:
        self._stalls.forget()
        next_look = time.monotonic() + _WATCH_SECONDS
        while None not in (messages := _waiting_in(inbox)):
            if any(news == worker.COMPILING for news, *_ in messages):
                self._display.announce_compiling()
            if asking := {at: who for news, at, who in messages if news == worker.NEEDS_WORK}:
                self._admit(at for at, who in asking.items() if self._checked.get(at) != who)
                passed = [at for at, who in asking.items() if self._checked.get(at) == who]
                arguments = (call, pickled_work, self._memory, sorted(self._writes))
                ask(self._client, passed, worker.receive, *arguments)
            if time.monotonic() >= next_look:
                self._stalls.look(names)
                next_look = time.monotonic() + _WATCH_SECONDS

    def _admit(self, newcomers: Iterable[str]) -> None:
        """Check workers. One that does not answer has not passed, and will ask again."""
        ids = checks.check_workers(self._client, newcomers, self._memory, self._task_bytes)
        paths = sorted(self._reads), sorted(self._writes)
        for address in checks.check_paths(self._client, sorted(ids), *paths):
            self._checked[address] = ids[address]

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
