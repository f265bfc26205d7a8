"""Paths as users write them."""

import os
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def expanded(path: PathLike) -> str:
    """The path with a leading ``~`` read as a shell would, unless a file really has that name."""
    return os.fspath(path) if os.path.lexists(path) else os.path.expanduser(path)
