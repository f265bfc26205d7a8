"""Describe the hardware and software that the figures come from."""

import os
import platform
import re
import shutil
import subprocess
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import psutil

from obikmer_dask import __version__

PYTHON_PACKAGES = ["dask", "numba", "numpy", "zarr", "sshash"]
DEBIAN_PACKAGES = ["kmc", "bcalm", "simka"]


def describe() -> str:
    """Return a Markdown list."""
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    processor = model[1] if model else platform.machine()
    cores = len(os.sched_getaffinity(0))
    memory = psutil.virtual_memory().total / 1e9
    versions = [f"obikmer-dask {__version__}"]
    versions += [f"{name} {_python_version(name)}" for name in PYTHON_PACKAGES]
    versions += [f"{name} {_debian_version(name)}" for name in DEBIAN_PACKAGES]
    return (
        f"- {processor}, {cores} cores, {memory:.0f} GB, load {os.getloadavg()[0]:.1f} at start\n"
        f"- {platform.platform()}, Python {platform.python_version()}\n"
        f"- {', '.join(versions)}"
    )


def _python_version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "(not installed)"


def _debian_version(package: str) -> str:
    query = ["dpkg-query", "--show", "--showformat=${Version}", package]
    found = shutil.which(query[0]) and subprocess.run(query, capture_output=True, text=True).stdout
    return found or "(version unknown)"
