"""``python -m obikmer_dask`` is the ``obikmer-dask`` command."""

from obikmer_dask.cli import main

if __name__ == "__main__":
    main()
