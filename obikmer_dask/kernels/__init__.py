"""Numba on arrays. Nothing here knows a file, Dask or Zarr."""
