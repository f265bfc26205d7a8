"""What the tests share: making inputs, and comparing a collection with the oracle."""

import io
import random
from pathlib import Path

from click.testing import CliRunner
from hypothesis import strategies as st

import oracle
from obikmer_dask import build_collection
from obikmer_dask.cli import commands

HELPERS = Path(__file__).parent
ORACLES = HELPERS.with_name("oracles")
DATA = Path(__file__).parents[2] / "notebooks" / "data"
VIRUSES = DATA / "viruses"
READS = DATA / "SRR059298_2000.fastq.gz"
MODES = ("count", "presence", "set")
EVIDENCE = ("exact", "sparse", "approx")
EDGE_K = (31, 32, 33, 63)
"""Either side of what fills a word, and the longest."""
ANY_K = st.sampled_from(EDGE_K) | st.integers(5, 63)


def random_dna(length, seed):
    return "".join(random.Random(seed).choices("ACGT", k=length))


def mutated(sequence, every, seed):
    """A relative of a sequence, with a substitution in about one base of `every`."""
    rng = random.Random(seed)
    return "".join(rng.choice("ACGT") if rng.randrange(every) == 0 else b for b in sequence)


def relatives(count, length=1500, seed=0):
    """Samples of one sequence each, which share most of their k-mers."""
    ancestor = random_dna(length, seed)
    return {f"s{n}": [mutated(ancestor, 80, f"{seed} {n}")] for n in range(count)}


def write_samples(folder, samples):
    """Write each label's sequences as a FASTA file. Return the mapping that builds take."""
    folder.mkdir(parents=True, exist_ok=True)
    first = len(list(folder.glob("*.fa")))
    paths = {label: folder / f"{first + n}.fa" for n, label in enumerate(samples)}
    for label, sequences in samples.items():
        paths[label].write_text("".join(f">r{n}\n{s}\n" for n, s in enumerate(sequences)))
    return paths


def build(folder, samples, name="c.obk", **keywords):
    return build_collection(write_samples(folder / "inputs", samples), folder / name, **keywords)


def expected_table(samples, k=31, mode="count"):
    return oracle.table([oracle.count(sequences, k) for sequences in samples.values()], mode)


def dumped(collection, **keywords):
    """Each k-mer's row, as `dump` writes it."""
    collection.dump(text := io.BytesIO(), **keywords)
    header, *lines = (line.split("\t") for line in text.getvalue().decode().splitlines())
    assert header == ["kmer", *collection.columns]
    rows = {kmer: list(map(int, row)) for kmer, *row in lines}
    assert len(rows) == len(lines), "a k-mer is there twice"
    return rows


def assert_holds(collection, rows):
    """The collection has exactly these rows, whichever way it is asked."""
    assert dumped(collection) == rows
    assert len(collection) == len(rows)
    kmers = [oracle.reverse_complement(k) if n % 2 else k for n, k in enumerate(rows)]
    assert collection.lookup(kmers).astype(int).tolist() == list(rows.values())


def matches(frame):
    """A query's result in the oracle's form."""
    sums = (frame["mean_count"] * frame["hits"]).round() if "mean_count" in frame else frame["hits"]
    assert ((frame["fraction"] - frame["hits"] / frame["kmers"]).abs() < 1e-6).all()
    columns = (frame[name] for name in ("query", "sample", "kmers", "hits"))
    return list(zip(*columns, sums, strict=True))


def run(*arguments, status=0):
    """Run a command in this process."""
    result = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def table(*arguments):
    return [line.split("\t") for line in run(*arguments).stdout.splitlines()]


def file_contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@st.composite
def awkward_sequences(draw, source):
    """Pieces of `source` on both strands, with cycles, hairpins, homopolymers and ambiguity."""

    def piece(longest):
        start = draw(st.integers(0, len(source)))
        return source[start : start + draw(st.integers(0, longest))]

    parts = []
    for _ in range(draw(st.integers(0, 5))):
        kind = draw(st.sampled_from(["plain", "reverse", "hairpin", "cycle", "homopolymer", "N"]))
        if kind == "plain":
            parts.append(piece(200))
        elif kind == "reverse":
            parts.append(oracle.reverse_complement(piece(200)).lower())
        elif kind == "hairpin":
            stem = piece(50)
            parts.append(stem + piece(2) + oracle.reverse_complement(stem))
        elif kind == "cycle":
            parts.append(piece(draw(st.sampled_from([2, 7, 40, 90]))) * draw(st.integers(2, 30)))
        elif kind == "homopolymer":
            parts.append(draw(st.sampled_from("ACGT")) * draw(st.integers(1, 300)))
        else:
            parts.append("N")
    return "".join(parts)


def awkward_samples(source, most=3):
    samples = st.lists(st.lists(awkward_sequences(source), max_size=4), min_size=1, max_size=most)
    return samples.map(lambda listed: {f"s{n}": sequences for n, sequences in enumerate(listed)})
