"""The stated limits of what is read. All are far above real use."""

MAX_SAMPLES = 100_000
MAX_LABEL_CHARACTERS = 1_000
MAX_HEADER_BYTES = 1 << 20
"""Also bounds comments, the "+" lines of FASTQ and the annotation lines of GenBank."""
MAX_RECORD_BYTES = 256 << 20
"""Of what is converted whole: a read in SAM or BAM, a block of KFF, the header of CRAM."""
MAX_SHEET_BYTES = 256 << 20
MAX_WINDOW_BYTES = 256 << 20
"""The memory that an xz or zstd stream may ask for."""
