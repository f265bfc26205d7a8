"""The Dask graph of one stage: a bag with an item a partition, and perhaps a tree over it."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

if TYPE_CHECKING:
    from dask.bag import Bag

Key = tuple[str, int]
Call = tuple[Any, ...]
"""A Dask task: a function, then its arguments, each of which may be a key or another call."""


@dataclass(frozen=True)
class StageGraph:
    """The tasks to run, and the keys whose results the caller wants."""

    tasks: HighLevelGraph
    name: str
    results: int
    item_keys: list[Key]

    @property
    def bag(self) -> "Bag":
        """Threads do without it: its import is a twentieth of a short command."""
        from dask.bag import Bag

        return Bag(self.tasks, self.name, self.results)

    @property
    def result_keys(self) -> list[Key]:
        return [(self.name, index) for index in range(self.results)]

    def is_item(self, key: Key) -> bool:
        return key[0] == self.item_keys[0][0]

    def is_result(self, key: Key) -> bool:
        return key[0] == self.name and key[1] < self.results


def map_graph(stage: str, calls: Sequence[Call]) -> StageGraph:
    """One task for each item's call, to be started in order: left alone, Dask has its own."""
    name = f"{stage}-{uuid.uuid4().hex}"
    tasks = {(name, index): call for index, call in enumerate(calls)}
    priorities = {key: -index for index, key in enumerate(tasks)}
    layer = MaterializedLayer(tasks, annotations={"priority": priorities.get})
    return StageGraph(HighLevelGraph({name: layer}, {name: set()}), name, len(tasks), [*tasks])


def fold_graph(mapped: StageGraph, merge: Call, fan_in: int) -> StageGraph:
    """Merge neighbours in a tree. Each level holds fewer than `fan_in` results that wait."""
    if len(mapped.item_keys) == 1:
        return mapped
    name = f"combine-{uuid.uuid4().hex}"
    tasks: dict[Key, Any] = {}

    def subtree(keys: list[Key]) -> Key:
        if len(keys) == 1:
            return keys[0]
        key = (name, len(tasks))  # numbered from the root, which is the bag's one partition
        tasks[key] = None
        step = -(-len(keys) // fan_in)
        tasks[key] = (*merge, *(subtree(keys[n : n + step]) for n in range(0, len(keys), step)))
        return key

    subtree(mapped.item_keys)
    below = mapped.tasks
    graph = HighLevelGraph(
        {**below.layers, name: MaterializedLayer(tasks)},
        {**below.dependencies, name: {mapped.name}},
    )
    return StageGraph(graph, name, 1, mapped.item_keys)
