"""Damage each file of a collection in many ways, and use it. A test runs this in a child process.

Usage: fuzzing.py FOLDER SEED K [PATTERN]   where the pattern chooses the files, by default all
"""

import faulthandler
import random
import re
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from faults import quick_disk, restore, tree
from obikmer_dask import CollectionError, open_collection
from support import EVIDENCE, build, dumped, expected_table, random_dna, relatives, write_samples

# One minimizer in many contexts gives sparse evidence a heavy bucket, and poly-A an overflow.
REPEATS = [random_dna(20, n) + "ACGTTGCATGCAAGTCCA" + random_dna(20, -n) for n in range(1, 60)]
SAMPLES = relatives(2, length=600)
SAMPLES["s0"] += [*REPEATS, "A" * 400]


def mutations(data, rng):
    """Versions of a file. All but the last keep its size, which is the first thing checked."""

    def overwritten(start, patch):
        return (data[:start] + patch + data[start + len(patch) :])[: len(data)]

    spot, body = rng.randrange(len(data)), min(8, len(data) - 1)
    yield overwritten(spot, bytes([data[spot] ^ 1 << rng.randrange(8)]))
    yield overwritten(body, rng.randbytes(rng.randrange(len(data))))
    for filler in (b"\x00", b"\xff"):
        yield overwritten(rng.randrange(len(data)), filler * rng.randrange(len(data)))
    yield rng.choice([data[:spot], data + data])


def use(root, name, rows, addition):
    """Look-ups may give anything. An export is right or fails, and `verify` names the file."""
    with pytest.raises(CollectionError, match=name):
        open_collection(root).verify()
    with suppress(CollectionError):
        assert dumped(open_collection(root)) == rows
    sequences = [sequence for listed in SAMPLES.values() for sequence in listed]
    with suppress(CollectionError):
        open_collection(root).lookup(list(rows))
    with suppress(CollectionError):
        open_collection(root).query([*sequences, random_dna(500, seed=9)], z=2)
    if name.endswith((".bin", ".idx")):
        with suppress(CollectionError):
            open_collection(root).add(addition)


def fuzz(folder, evidence, rng, k, pattern=""):
    root = folder / evidence
    collection = build(
        folder, {"s0": SAMPLES["s0"]}, evidence, evidence=evidence, partition_bits=0, k=k
    )
    collection.add(write_samples(folder / "inputs", {"s1": SAMPLES["s1"]}))
    addition = write_samples(folder / "inputs", {"s2": SAMPLES["s0"] + SAMPLES["s1"]})
    sound, rows = tree(root), expected_table(SAMPLES, k)
    for name in sorted(name for name, data in sound.items() if data and re.search(pattern, name)):
        for number, data in enumerate(mutations(sound[name], rng)):
            if data != sound[name]:
                print(evidence, name, number, flush=True)
                restore(root, sound | {name: data})
                use(root, name, rows, addition)


if __name__ == "__main__":
    faulthandler.enable()
    folder, seed, k, *pattern = sys.argv[1:]
    with quick_disk():
        for kind in EVIDENCE:
            fuzz(Path(folder), kind, random.Random(f"{kind} {seed}"), int(k), *pattern)
