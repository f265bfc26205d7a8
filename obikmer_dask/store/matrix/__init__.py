"""The matrix of a collection, in each of its layouts."""
