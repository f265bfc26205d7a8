"""Distances and trees as the text that other programs read."""

import re
from collections.abc import Iterator

import numpy as np

from obikmer_dask.errors import ParameterError

_NUMBER = "%.12g"
_PHYLIP_NAME_WIDTH = 10
_BARE_IN_NEWICK = re.compile(r"""[^\s()\[\]'":;,_]+""")  # a bare underscore stands for a blank


def _numbers(row: np.ndarray, separator: str) -> str:
    return separator.join([_NUMBER] * len(row)) % tuple(row.tolist())


def tsv_lines(labels: list[str], matrix: np.ndarray) -> Iterator[str]:
    """A square table, with the labels along the top and down the side."""
    tab = "\t"
    yield tab.join(["label", *labels]) + "\n"
    for label, row in zip(labels, matrix, strict=True):
        yield f"{label}\t{_numbers(row, tab)}\n"


def phylip_names(labels: list[str]) -> list[str]:
    """The labels with underscores for blanks, at which a name would end."""
    named: dict[str, str] = {}
    for label in labels:
        name = re.sub(r"\s", "_", label)
        if named.setdefault(name, label) != label:
            raise ParameterError(
                f"{named[name]!r} and {label!r} would both be {name} in PHYLIP, "
                "which allows no blanks; rename one of them"
            )
    return list(named)


def phylip_lines(labels: list[str], matrix: np.ndarray) -> Iterator[str]:
    """Relaxed PHYLIP for labels with no blank. It is strict too if none is over ten characters."""
    yield f"{len(labels)}\n"
    for name, row in zip(labels, matrix, strict=True):
        yield f"{name:<{_PHYLIP_NAME_WIDTH}} {_numbers(row, ' ')}\n"


def newick_leaf(label: str) -> str:
    """A label, quoted if Newick would read it otherwise."""
    return label if _BARE_IN_NEWICK.fullmatch(label) else "'" + label.replace("'", "''") + "'"


def newick_node(*branches: tuple[str, float]) -> str:
    """The node above some subtrees, each given with the length of its branch."""
    return "(" + ",".join(f"{tree}:{_NUMBER % length}" for tree, length in branches) + ")"
