"""Judge an assembly by the k-mers of its reads."""
