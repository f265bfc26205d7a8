"""The matrix of k-mers × samples, and sums over it."""
