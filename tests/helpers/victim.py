"""Run a command of obikmer-dask that stalls just before a rename, for a test to kill it there.

Usage: victim.py PATTERN ARGUMENT...
"""

import sys

from faults import at_rename, watching
from obikmer_dask.cli import main

if __name__ == "__main__":
    is_due = at_rename(sys.argv.pop(1))

    def stall(name, target):
        if is_due(name, target):
            print("stalled", flush=True)
            sys.stdin.read()

    with watching(stall):
        main()
