"""Run stages in this process, on Dask's threaded scheduler."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT

from obikmer_dask.runtime.compiling import on_compile
from obikmer_dask.runtime.graph import Key, fold_graph, map_graph
from obikmer_dask.runtime.job import Job, Work
from obikmer_dask.runtime.memory import affordable_threads, local_budget, task_share
from obikmer_dask.runtime.progress import Display


def configured_threads() -> int:
    """Dask's `num_workers` setting, or else the cores that this process may use."""
    return dask.config.get("num_workers", None) or CPU_COUNT


class ThreadRunner:
    """As many threads as are configured and the budget can feed."""

    def __init__(self, memory: int | None, task_bytes: int, display: Display) -> None:
        budget = local_budget(memory)
        self.threads = affordable_threads(budget, configured_threads(), task_bytes)
        self.task_memory = task_share(budget, self.threads)
        self._display = display

    def require(self, reads: Sequence[str], writes: Sequence[str]) -> None:
        """Threads see what their process sees, so there is nothing to check."""

    def close(self) -> None:
        """The threads are Dask's, and stay for its next computation."""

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
            with job.task(), on_compile(self._display.announce_compiling):
                return step(*inputs)

        # Inside a `partial`, Dask neither searches nor hashes an item.
        graph = map_graph(stage, [(partial(task, work.apply, item),) for item in items])
        if work.combine is not None:
            graph = fold_graph(graph, (partial(task, work.merge),))

        def start(_: Any, state: dict[str, Any]) -> None:
            state["ready"].sort(reverse=True)  # it ignores priorities, and pops from the end

        def finished(key: Key, partition: list[Any], *_: Any) -> None:
            if graph.is_item(key):
                on_item()
            if graph.is_result(key):
                on_result(key[1], partition[0])

        try:
            # `Bag.compute` would import distributed, only to find that there is no client.
            dask.threaded.get(
                dict(graph.bag.dask),
                graph.result_keys,
                num_workers=self.threads,
                callbacks=[(None, start, None, finished, None)],
            )
        finally:
            job.stop()
