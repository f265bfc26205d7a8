"""Which samples some reads come from, by the definitions. It shares no code with the package."""

import math
from fractions import Fraction

import oracle


def pseudoalign(rows, width, reads, k, threshold=None):
    """For each read, the numbers of its samples."""
    result = []
    for read in reads:
        found = [rows[kmer] for kmer in oracle.kmers_at(read, k) if kmer in rows]
        if threshold is None:
            chosen = [n for n in range(width) if found and all(row[n] for row in found)]
        else:
            least = max(math.floor(Fraction(str(threshold)) * len(found)), 1)
            chosen = [n for n in range(width) if sum(row[n] > 0 for row in found) >= least]
        result.append(chosen)
    return result


def best(matches):
    """Of the result of `oracle.query`, each query's samples with the most hits."""
    most = {}
    for name, _, _, hits, _ in matches:
        most[name] = max(most.get(name, 0), hits)
    return [match for match in matches if match[3] == most[match[0]]]


def screen(rows, width, reads, k):
    """For each sample: its k-mers in the reads, their share of its own, and their mean count."""
    depths, result = oracle.count(reads, k), []
    for n in range(width):
        own = [kmer for kmer, row in rows.items() if row[n]]
        seen = [depths[kmer] for kmer in own if kmer in depths]
        result.append([len(seen), len(seen) / max(len(own), 1), sum(seen) / max(len(seen), 1)])
    return result
