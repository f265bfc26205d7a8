"""The commands that look k-mers and sequences up."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

from obikmer_dask.cli import options
from obikmer_dask.cli.printing import print_rows, tsv_line, writes_text

if TYPE_CHECKING:
    from obikmer_dask import Collection


@click.command()
@options.on_collection
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True)
@options.output
@options.matching
@click.option("--best", is_flag=True, help="Only each record's samples with the most hits.")
@options.reference
@options.computes
def query(collection: "Collection", **keywords: Any) -> None:
    """Count the k-mers of each record that each sample has, as TSV."""
    collection.write_query(**keywords)


@click.command()
@options.on_collection
@click.argument("kmers", metavar="KMER...", nargs=-1, required=True)
def lookup(collection: "Collection", kmers: tuple[str, ...]) -> None:
    """Print the row of each k-mer, as TSV."""
    rows = collection.lookup(kmers).astype(int).tolist()
    print_rows(
        [["kmer", *collection.columns], *([k, *row] for k, row in zip(kmers, rows, strict=True))]
    )


@click.command()
@options.on_collection
@click.argument("sequence")
def profile(collection: "Collection", sequence: str) -> None:
    """Print the row at each position of a sequence, counted from 0, as TSV."""
    rows = collection.profile(sequence).astype(int).tolist()
    print_rows([["position", *collection.columns], *([n, *row] for n, row in enumerate(rows))])


@click.command("filter-reads")
@options.on_collection
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True)
@options.output
@click.option(
    "--mates",
    metavar="FILE",
    multiple=True,
    help="The second reads of pairs; repeat it for each FILE.",
)
@options.one_file("--mates-output", metavar="FILE", help="Where to write those.")
@click.option("--interleaved", is_flag=True, help="FILE alternates first and second reads.")
@click.option(
    "--check-mates/--no-check-mates",
    default=None,
    help="Refuse mates whose names are out of step.  [default: check]",
)
@click.option("--invert", is_flag=True, help="Write the reads that do not match.")
@options.group_option("--samples", "Samples to match")
@click.option("--min-hits", type=int, help="The fewest k-mers in one sample.  [default: 1]")
@options.matching
@options.reference
@options.computes
def filter_reads(collection: "Collection", mates: tuple[str, ...], **keywords: Any) -> None:
    """Write the reads that match, or do not, keeping pairs together."""
    collection.filter_reads(mates=list(mates) or None, **keywords)


@click.command()
@options.on_collection
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True)
@options.output
@click.option("--threshold", type=float, help="The share of found k-mers needed.  [default: all]")
@click.option(
    "--format",
    type=click.Choice(["themisto", "classes"]),
    help="A line for each read, or for each distinct set of samples.  [default: themisto]",
)
@options.reference
@options.computes
def pseudoalign(collection: "Collection", **keywords: Any) -> None:
    """List the samples that each read could come from."""
    collection.pseudoalign(**keywords)


@click.command()
@options.on_collection
@click.argument("inputs", metavar="FILE...", nargs=-1, required=True)
@options.output
@options.reference
@options.computes
@writes_text
def screen(collection: "Collection", **keywords: Any) -> Iterable[str]:
    """Tell how much of each sample the files hold, and how deeply, as TSV."""
    columns = collection._screen(**keywords)
    rows = zip(collection.labels, *(column.tolist() for column in columns.values()), strict=True)
    return map(tsv_line, [("label", *columns), *rows])


COMMANDS = [query, pseudoalign, screen, lookup, profile, filter_reads]
