"""Call a function on workers, any of which may leave at any moment."""

from collections.abc import Callable, Iterable
from concurrent.futures import wait
from functools import partial
from typing import Any

from distributed import Client

from obikmer_dask.waiting import in_background

_LOOK_UP_SECONDS = 0.5


def ask(
    client: Client, workers: Iterable[str], function: Callable[..., Any], *args: Any
) -> dict[str, Any]:
    """The answer or exception of each worker that is still there. `function` may run twice.

    Dask calls a worker that has gone for half a minute, and holds back the others' answers
    meanwhile, so those that remain are asked again.
    """
    asked = set(workers)
    while asked:
        run = partial(client.run, function, *args, workers=sorted(asked), on_error="return")
        answers = in_background(run)
        while not wait([answers], _LOOK_UP_SECONDS).done:
            if gone := asked - client.nthreads().keys():
                asked -= gone
                break
        else:
            return _of_those_present(client, answers.result())
    return {}


def _of_those_present(client: Client, answers: dict[str, Any]) -> dict[str, Any]:
    """What goes wrong on a worker as it closes says nothing about the cluster."""
    if not any(isinstance(answer, Exception) for answer in answers.values()):
        return answers
    present = client.nthreads()
    return {
        worker: answer
        for worker, answer in answers.items()
        if worker in present and not isinstance(answer, OSError)
    }
