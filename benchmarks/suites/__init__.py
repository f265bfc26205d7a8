"""One module a suite. Its `CASES` maps a name to a function of the `Bench`."""

# `build` is first because later suites read the collections that it leaves.
DEFAULT_SUITES = [
    "build",
    "answers",
    "query",
    "startup",
    "layers",
    "memory",
    "cluster",
    "pangenome",
    "analysis",
]
SUITES = [*DEFAULT_SUITES, "billion"]
