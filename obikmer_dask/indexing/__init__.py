"""The Dask graphs that write a collection."""
