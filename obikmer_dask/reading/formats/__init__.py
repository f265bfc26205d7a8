"""The input formats. Each is a module that describes itself, and a line of `FORMATS`."""

from obikmer_dask.reading.formats.cram import CRAM
from obikmer_dask.reading.formats.fastx import FASTA, FASTQ
from obikmer_dask.reading.formats.genbank import GENBANK
from obikmer_dask.reading.formats.gfa import GFA
from obikmer_dask.reading.formats.gff import GFF
from obikmer_dask.reading.formats.kff import KFF
from obikmer_dask.reading.formats.sam import BAM, SAM

FORMATS = (
    SAM,
    FASTQ,
    FASTA,
    GENBANK,
    GFF,
    GFA,
    BAM,
    CRAM,
    KFF,
)
"""A file is in the first format whose signature it has."""
