"""The compacted de Bruijn graph from its definition, on strings, and readers of its two formats."""

from itertools import groupby

from oracle import canonical, reverse_complement


def _successors(kmer, kmers):
    """A k-mer that is its own reverse complement follows twice: once on each strand."""
    following = [kmer[1:] + base for base in "ACGT" if canonical(kmer[1:] + base) in kmers]
    return following + [after for after in following if after == reverse_complement(after)]


def _extend(unitig, k, kmers, unused):
    while len(following := _successors(unitig[-k:], kmers)) == 1:
        (after,) = following
        if len(_successors(reverse_complement(after), kmers)) > 1 or canonical(after) not in unused:
            break
        unused.remove(canonical(after))
        unitig += after[-1]
    return unitig


def unitigs(kmers, k):
    """The maximal unitigs of some canonical k-mers."""
    unused, found = set(kmers), []
    for kmer in sorted(kmers):
        if kmer in unused:
            unused.remove(kmer)
            half = _extend(kmer, k, kmers, unused)
            found.append(_extend(reverse_complement(half), k, kmers, unused))
    return found


def _is_lone_cycle(unitig, kmers, k):
    return _successors(unitig[-k:], kmers) == [unitig[:k]] and (
        len(_successors(reverse_complement(unitig[:k]), kmers)) == 1
    )


def normal(sequences, kmers, k):
    """Unitigs in order, each on a fixed strand and, if it is a lone cycle, from a fixed start."""

    def forms(unitig):
        for strand in (unitig, reverse_complement(unitig)):
            yield strand
            if _is_lone_cycle(strand, kmers, k):
                yield from (strand[n:] + strand[k - 1 :][:n] for n in range(len(strand) - k + 1))

    return sorted(min(forms(unitig)) for unitig in sequences)


def segments(rows, k):
    """For each longest stretch of a unitig with the same samples: its k-mers, and those samples."""
    samples = {kmer: [n for n, value in enumerate(row) if value] for kmer, row in rows.items()}
    found = []
    for unitig in unitigs(rows, k):
        kmers = [canonical(unitig[n : n + k]) for n in range(len(unitig) - k + 1)]
        parts = [(list(part), own) for own, part in groupby(kmers, samples.get)]
        if _is_lone_cycle(unitig, rows, k) and len(parts) > 1 and parts[0][1] == parts[-1][1]:
            parts[0][0].extend(parts.pop()[0])
        found += [(sorted(part), own) for part, own in parts]
    return sorted(found)


def _either_way(link):
    source, leaving, target, entering = link
    other = {"+": "-", "-": "+"}
    return min(link, (target, other[entering], source, other[leaving]))


def links(sequences, k):
    """Every overlap of k − 1 bases between two strands of unitigs, once."""
    strands = [(n, "+", unitig) for n, unitig in enumerate(sequences)]
    strands += [(n, "-", reverse_complement(unitig)) for n, unitig in enumerate(sequences)]
    starting = {}
    for n, sign, strand in strands:
        starting.setdefault(strand[: k - 1], []).append((n, sign))
    return sorted(
        {
            _either_way((n, sign, *target))
            for n, sign, strand in strands
            for target in starting.get(strand[1 - k :], [])
        }
    )


def read_fasta(text):
    lines = text.splitlines()
    assert lines[::2] == [f">{n}" for n in range(len(lines) // 2)]
    return lines[1::2]


def read_gfa(text, k):
    """The segments, and the links in the form of `links` but with any repeats."""
    header, *lines = (line.split("\t") for line in text.splitlines())
    assert header == ["H", "VN:Z:1.0"]
    sequences = [line[2] for line in lines if line[0] == "S"]
    assert lines[: len(sequences)] == [["S", str(n), s] for n, s in enumerate(sequences)]
    found = []
    for kind, source, leaving, target, entering, overlap in lines[len(sequences) :]:
        assert (kind, overlap) == ("L", f"{k - 1}M")
        found.append(_either_way((int(source), leaving, int(target), entering)))
    return sequences, sorted(found)
