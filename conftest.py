"""Settings for the tests, and the names that the docstrings' examples use."""

import pytest
from hypothesis import HealthCheck, settings

import obikmer_dask
from support import READS, VIRUSES

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def example_names(request):
    """An example runs in an empty folder, with `bees` a collection of the four viruses."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
        names = request.getfixturevalue("doctest_namespace")
        names.update({name: getattr(obikmer_dask, name) for name in obikmer_dask.__all__})
        names.update(READS=READS, VIRUSES=VIRUSES)
        names["bees"] = obikmer_dask.build_collection(VIRUSES, "bees.obk")
