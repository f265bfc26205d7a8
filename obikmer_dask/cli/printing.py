"""Small tables on standard output."""

from collections.abc import Iterable
from typing import Any

import click


def print_rows(rows: Iterable[Iterable[Any]]) -> None:
    """Print tab-separated lines as UTF-8, with nothing for None."""
    lines = ("\t".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows)
    click.echo("".join(lines).encode(), nl=False)
