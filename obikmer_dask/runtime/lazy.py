"""Dask collections that the user computes later."""

import uuid
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import dask

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pandas as pd


class _Opaque:
    """Keeps Dask from searching a description for tasks, field by field."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _call(function: Callable[[Any, Any], Any], item: _Opaque, shared: _Opaque) -> Any:
    return function(item.value, shared.value)


def lazy_calls(
    stage: str, function: Callable[[Any, Any], Any], items: Sequence[Any], shared: Any
) -> list[Any]:
    """A delayed ``function(item, shared)`` for each item. `shared` is in the graph once."""
    token = uuid.uuid4().hex
    held = dask.delayed(_Opaque(shared), name=f"collection-{token}", traverse=False)
    call = dask.delayed(_call)
    return [
        call(function, _Opaque(item), held, dask_key_name=(f"{stage}-{token}", number))
        for number, item in enumerate(items)
    ]


def lazy_frame(
    stage: str,
    function: Callable[[Any, Any], "pd.DataFrame"],
    items: Sequence[Any],
    shared: Any,
    empty: "pd.DataFrame",
) -> "dd.DataFrame":
    """A table with a partition for each item, shaped like `empty`."""
    import dask.dataframe as dd

    calls = lazy_calls(stage, function, items, shared)
    return dd.from_delayed(calls, meta=empty, verify_meta=False)
