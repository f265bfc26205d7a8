"""The input formats. Each is a module that describes itself, and a line of `FORMATS`."""

from obikmer_dask.reading.formats.fastx import FASTA, FASTQ
from obikmer_dask.reading.formats.genbank import GENBANK

FORMATS = (
    FASTQ,
    FASTA,
    GENBANK,
)
"""A file is in the first format whose signature it has."""
