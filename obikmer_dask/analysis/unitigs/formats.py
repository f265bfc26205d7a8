"""Write the unitigs of a collection in one of the formats."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial

from obikmer_dask.analysis.selection import Selection
from obikmer_dask.analysis.unitigs.association import WORDINGS, write_segments
from obikmer_dask.analysis.unitigs.compaction import compact
from obikmer_dask.analysis.unitigs.numbering import GFA_HEADER, numbered_parts, write_part
from obikmer_dask.errors import ParameterError
from obikmer_dask.output.destination import Output, has_suffix
from obikmer_dask.output.export import export
from obikmer_dask.output.scratch import shared_folder
from obikmer_dask.parameters import one_of
from obikmer_dask.runtime.execution import Execution
from obikmer_dask.store.snapshot import Snapshot


def choose_format(output: Output, gfa: bool, format: str | None) -> str:
    """The format that is asked for, or else the one that the output's name implies."""
    if format is None:
        return "gfa" if gfa or has_suffix(output, ".gfa", ".gfa.gz") else "fasta"
    one_of("format", format, ["fasta", "gfa", *WORDINGS])
    if gfa and format != "gfa":
        raise ParameterError(f"give gfa or the format {format!r}, not both")
    return format


def write_unitigs(
    snapshot: Snapshot,
    output: Output,
    format: str,
    selection: Selection | None,
    execution: Execution,
) -> int:
    """Write the unitigs of the k-mers that pass, and return their number."""
    gfa = format == "gfa"
    write: Callable[..., int] = write_part
    header = GFA_HEADER if gfa else b""
    if format in WORDINGS:
        snapshot.require_samples_apart()
        header, words = WORDINGS[format](snapshot.manifest.labels)
        write = partial(write_segments, snapshot=snapshot, words=words)
    with execution.session(reads=[snapshot.root]) as session, ExitStack() as stack:

        def parts() -> Iterator[object]:
            """Lazy, so that an output that cannot be written is refused before any work."""
            folder, k = stack.enter_context(shared_folder(session, output)), snapshot.parameters.k
            batches = compact(session, snapshot, selection, folder)
            if format in WORDINGS:
                yield from batches
            else:
                yield from numbered_parts(session, batches, gfa, k, folder)

        return sum(export(session, "write", write, parts(), output, header=header))
