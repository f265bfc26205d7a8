"""Find the external programs, or say how to install them."""

import shutil

DEBIAN_PACKAGES = {
    "apt-get": "apt",
    "art_illumina": "art-nextgen-simulation-tools",
    "bcalm": "bcalm",
    "dpkg": "dpkg",
    "kmc": "kmc",
    "kmc_tools": "kmc",
    "simka": "simka",
}


class BenchmarkError(Exception):
    """A measurement cannot be taken; the message says why."""


def tool(name: str) -> str:
    """Return the path of a program."""
    path = shutil.which(name)
    if path is None:
        raise BenchmarkError(
            f"{name} is not installed. On Debian or Ubuntu: "
            f"sudo apt-get install {DEBIAN_PACKAGES[name]}"
        )
    return path
