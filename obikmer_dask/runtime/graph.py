"""The Dask graph of one stage: a bag with an item a partition, and perhaps a tree over it."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from dask.bag import Bag
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

Key = tuple[str, int]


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


def earliest_first(key: Key) -> int:
    """The priority of an item's task. Left alone, Dask would start them in any order."""
    return -key[1]


def map_graph(stage: str, apply: Callable[[Any], list[Any]], items: Sequence[Any]) -> StageGraph:
    """One task an item. Inside a `partial`, Dask neither searches nor hashes the item."""
    name = f"{stage}-{uuid.uuid4().hex}"
    tasks = {(name, index): (partial(apply, item),) for index, item in enumerate(items)}
    layer = MaterializedLayer(tasks, annotations={"priority": earliest_first})
    return StageGraph(Bag(HighLevelGraph({name: layer}, {name: set()}), name, len(tasks)), [*tasks])


def fold_graph(stage: str, mapped: StageGraph, merge: Callable[..., list[Any]]) -> StageGraph:
    """Merge neighbours in a binary tree, which holds about log2(items) results at a time."""
    if len(mapped.item_keys) == 1:
        return mapped
    name = f"{stage}-combine-{uuid.uuid4().hex}"
    tasks: dict[Key, Any] = {}

    def subtree(keys: list[Key]) -> Key:
        if len(keys) == 1:
            return keys[0]
        key = (name, len(tasks))  # numbered from the root, which is the bag's one partition
        tasks[key] = None
        middle = len(keys) // 2
        tasks[key] = (merge, subtree(keys[:middle]), subtree(keys[middle:]))
        return key

    subtree(mapped.item_keys)
    below = mapped.bag.dask
    graph = HighLevelGraph(
        {**below.layers, name: MaterializedLayer(tasks)},
        {**below.dependencies, name: {mapped.bag.name}},
    )
    return StageGraph(Bag(graph, name, 1), mapped.item_keys)
