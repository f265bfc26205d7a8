"""Run stages in this process, on Dask's threaded scheduler."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from queue import SimpleQueue
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from obikmer_dask.runtime.cancel import Cancelled
from obikmer_dask.runtime.compiling import on_compile
from obikmer_dask.runtime.memory import affordable_threads, local_budget, sized_task
from obikmer_dask.runtime.progress import Display
from obikmer_dask.runtime.stage_graph import Key, StageGraph, fold_graph, map_graph
from obikmer_dask.runtime.work import Job, Work
from obikmer_dask.waiting import in_background, next_from

Finished = tuple[Key, list[Any]]


def configured_threads() -> int:
    """Dask's `num_workers` setting, or else the cores that this process may use."""
    return dask.config.get("num_workers", None) or CPU_COUNT


class ThreadRunner:
    """As many threads as are configured and the budget can feed."""

    def __init__(self, memory: int | None, task_bytes: int, display: Display) -> None:
        self._budget = local_budget(memory)
        self.threads = affordable_threads(self._budget, configured_threads(), task_bytes)
        self._display = display

    def require(self, reads: Sequence[str], writes: Sequence[str]) -> None:
        """Threads see what their process sees, so there is nothing to check."""

    def tidy(self, function: Callable[..., Any], *args: Any) -> None:
        function(*args)

    def close(self) -> None:
        """Each stage has ended its own threads."""

    def run(
        self,
        stage: str,
        work: Work,
        items: Sequence[Any],
        on_item: Callable[[], None],
        on_result: Callable[[int, Any], None],
    ) -> None:
        """Run a stage, reporting each finished item and each numbered result as it comes."""
        job = Job()

        def task(step: Callable[..., list[Any]], *inputs: Any) -> list[Any]:
            with (
                job.task(),
                sized_task(self._budget, self.threads),
                on_compile(self._display.announce_compiling),
            ):
                return step(*inputs)

        # Inside a `partial`, Dask neither searches nor hashes an item.
        graph = map_graph(stage, [(partial(task, work.apply, item),) for item in items])
        if work.combine is not None:
            graph = fold_graph(graph, (partial(task, work.merge),), work.fan_in)

        with closing(_finished_tasks(graph, self.threads)) as finished:
            try:
                for key, partition in finished:
                    if graph.is_item(key):
                        on_item()
                    if graph.is_result(key):
                        on_result(key[1], partition[0])
            finally:
                job.stop()


def _finished_tasks(graph: StageGraph, threads: int) -> Generator[Finished, None, None]:
    """Run a graph. No task starts while the caller is busy with a finished one.

    Dask's scheduler is in the background, because Ctrl-C does not always end its waits.
    """
    news: SimpleQueue[Finished | None] = SimpleQueue()
    may_go_on: SimpleQueue[bool] = SimpleQueue()

    def start(_: Any, state: dict[str, Any]) -> None:
        state["ready"].sort(reverse=True)  # it ignores priorities, and pops from the end

    def finish(key: Key, partition: list[Any], *_: Any) -> None:
        news.put((key, partition))
        if not may_go_on.get():
            raise Cancelled

    def schedule() -> None:
        pool = ThreadPoolExecutor(threads, "obikmer-task")
        try:
            # `Bag.compute` would import distributed, only to find that there is no client.
            callbacks = [(None, start, None, finish, None)]
            dask.threaded.get(dict(graph.tasks), graph.result_keys, pool=pool, callbacks=callbacks)
        finally:
            news.put(None)
            pool.shutdown(wait=False)  # after a failure, the others run until they are cancelled

    try:
        scheduler = in_background(schedule)
        while finished := next_from(news):
            yield finished
            may_go_on.put(True)
        scheduler.result()
    finally:
        may_go_on.put(False)
