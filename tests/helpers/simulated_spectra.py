"""Spectra of simulated genomes. The k-mers are real; their counts are drawn, not read."""

import numpy as np


def spectrum_of(*counts):
    """Rows of (count, k-mers)."""
    pooled = np.concatenate(counts)
    return np.column_stack(np.unique(pooled[pooled > 0], return_counts=True))


def diverged(rng, bases, rate):
    return (bases + (rng.random(len(bases)) < rate) * rng.integers(1, 4, len(bases))) % 4


def multiplicities(haplotypes, k):
    """How often each distinct k-mer is in some sequences, told apart by a 64-bit hash."""
    hashes = []
    for bases in haplotypes:
        hashed = np.zeros(len(bases) - k + 1, np.uint64)
        for offset in range(k):
            hashed *= np.uint64(0x9E3779B97F4A7C15)
            hashed += bases[offset : offset + len(hashed)].astype(np.uint64)
        hashes.append(hashed)
    return np.unique(np.concatenate(hashes), return_counts=True)[1]


def genome(rng, size, k, ploidy=1, heterozygosity=0.0, repeats=()):
    """The multiplicities of a genome's k-mers. `repeats` has pairs of (share, copies)."""
    parts = [np.tile(rng.integers(0, 4, int(size * share / n)), n) for share, n in repeats]
    bases = np.concatenate([rng.integers(0, 4, size - sum(map(len, parts))), *parts])
    return multiplicities([diverged(rng, bases, heterozygosity / ploidy) for _ in range(ploidy)], k)


def sequenced(rng, copies, depth, k, error_rate=0.005, duplicates=0.0, unevenness=0.0):
    """The counts of true and of wrong k-mers, when each copy is read rightly `depth` times.

    A share `duplicates` of the reads is there twice, errors and all. `unevenness` is the standard
    deviation of the logarithm of the depth.
    """
    means = copies * depth / (1 + duplicates)
    means = means * rng.lognormal(-(unevenness**2) / 2, unevenness, len(means))
    true = rng.poisson(means)
    all_wrong = means.sum() * ((1 - error_rate) ** -k - 1)
    each = means.mean() * error_rate / (1 - error_rate) / 3  # the mean count of one variant
    chances = np.exp(-each) * np.cumprod(each / np.arange(1, 100))
    variants = rng.poisson(3 * k * len(means) * chances)
    variants[0] += max(int(all_wrong - variants @ np.arange(1, 100)), 0)  # with several errors
    wrong = np.repeat(np.arange(1, 100), variants)
    if duplicates:
        true, wrong = (counts + rng.binomial(counts, duplicates) for counts in (true, wrong))
    return true, wrong
