"""Make the calls that arrive on standard input, and answer with their time and results.

A script, so that it runs whichever version of the package is on its path.
"""

import pickle
import sys
import time


def serve() -> None:
    import obikmer_dask

    opened = {}
    while sys.stdin.buffer.peek():
        path, name, calls, keywords = pickle.load(sys.stdin.buffer)
        if path is not None and path not in opened:
            opened[path] = obikmer_dask.open_collection(path)
        function = getattr(opened.get(path, obikmer_dask), name)
        start = time.perf_counter()
        results = [function(*arguments, **keywords) for arguments in calls]
        seconds = time.perf_counter() - start
        results = [r.path if isinstance(r, obikmer_dask.Collection) else r for r in results]
        pickle.dump((seconds, results), sys.stdout.buffer)
        sys.stdout.flush()


if __name__ == "__main__":
    serve()
