"""Have builds take one layout of the matrix, whatever their data."""

from contextlib import ExitStack, contextmanager
from unittest import mock

from obikmer_dask.indexing.matrix import survey
from obikmer_dask.kernels.matrix import ordering
from obikmer_dask.query import totals
from obikmer_dask.store.matrix import classes, classifier, planes

LAYOUTS = ("dense", "classes", "shared")


def layout(name):
    return mock.patch.multiple(
        survey, _FEW_SAMPLES=0, _FEW_IF_EXACT=0, choose_layout=lambda *_: name
    )


def surveyed():
    """Nine samples are then enough for classes, whatever the evidence."""
    return mock.patch.object(survey, "_FEW_IF_EXACT", survey._FEW_SAMPLES)


@contextmanager
def tiny_tables():
    """Small data then cross every edge of a dictionary, shard, block, chunk and batch."""
    with ExitStack() as stack:
        for module, limits in (
            (survey, {"DICTIONARY_SPANS": 30, "_SHARD_SPANS": 400}),
            (ordering, {"_MOST_COMPARED": 8}),
            (classes, {"_BLOCK_SPANS": 20}),
            (planes, {"_CHUNK_ROWS": 64}),
            (classifier, {"_BATCH_SPANS": 50, "_MOST_SPANS": 200, "_SCAN_ROWS": 300}),
            (totals, {"_TALLIES": 1}),
        ):
            stack.enter_context(mock.patch.multiple(module, **limits))
        yield


def layouts_of(collection):
    return [layer["matrix"] for layer in collection.info()["layers"]]
