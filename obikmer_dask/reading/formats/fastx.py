"""FASTA and FASTQ, which the parser reads as they are."""

import re

from obikmer_dask.reading.source import Format

FASTA = Format(
    "FASTA",
    signature=re.compile(rb">"),
    suffixes=("fa", "fasta", "fna", "fas", "fsa", "ffn", "frn", "mfa", "seq"),
    bases_per_byte=1,
    record_mark=b">",
    in_directories=True,
)
FASTQ = Format(
    "FASTQ",
    signature=re.compile(rb"@"),
    suffixes=("fq", "fastq"),
    bases_per_byte=0.5,
    is_reads=True,
    in_directories=True,
)
