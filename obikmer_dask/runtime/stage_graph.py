"""The Dask graph of one stage: a bag with an item a partition, and perhaps a tree over it."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dask.bag import Bag
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

Key = tuple[str, int]
Call = tuple[Any, ...]
"""A Dask task: a function, then its arguments, each of which may be a key or another call."""


@dataclass(frozen=True)
class StageGraph:
    """The tasks to run, and the keys whose results the caller wants."""

    bag: Bag
    item_keys: list[Key]

    @property
    def result_keys(self) -> list[Key]:
        return [(self.bag.name, index) for index in range(self.bag.npartitions)]

    def is_item(self, key: Key) -> bool:
        return key[0] == self.item_keys[0][0]

    def is_result(self, key: Key) -> bool:
        return key[0] == self.bag.name and key[1] < self.bag.npartitions


def map_graph(stage: str, calls: Sequence[Call]) -> StageGraph:
    """One task for each item's call, to be started in order: left alone, Dask has its own."""
    name = f"{stage}-{uuid.uuid4().hex}"
    tasks = {(name, index): call for index, call in enumerate(calls)}
    priorities = {key: -index for index, key in enumerate(tasks)}
    layer = MaterializedLayer(tasks, annotations={"priority": priorities.get})
    return StageGraph(Bag(HighLevelGraph({name: layer}, {name: set()}), name, len(tasks)), [*tasks])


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
    below = mapped.bag.dask
    graph = HighLevelGraph(
        {**below.layers, name: MaterializedLayer(tasks)},
        {**below.dependencies, name: {mapped.bag.name}},
    )
    return StageGraph(Bag(graph, name, 1), mapped.item_keys)
