"""What every tool is run with."""

K = 31
THREADS = 2
EXACT_KINDS = ["exact", "sparse"]
GB = 10**9
