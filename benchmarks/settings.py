"""What every tool is run with."""

K = 31
LONG_K = 63
THREADS = 2
EXACT_KINDS = ["exact", "sparse"]
MIN_COUNT = {"pfal30": 2, "pfal30.gz": 2}  # as anyone would count reads
MB = 10**6
GB = 10**9
