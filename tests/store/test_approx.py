"""Fingerprints: nothing indexed is missed, and absent k-mers match as often as the formulas say."""

import numpy as np
import pytest

from obikmer_dask import estimate_false_positives
from support import assert_holds, build, expected_table, random_dna, relatives, write_samples

ABSENT = np.random.default_rng(0).integers(4**31, size=200_000, dtype=np.uint64)


def within_chance(observed, trials, rate):
    return abs(observed - trials * rate) <= 4 * (trials * rate) ** 0.5


@pytest.mark.parametrize("bits", [1, 4, 8, 32])
def test_absent_kmers_match_at_the_stated_rate_in_each_layer(tmp_path, bits):
    collection = build(tmp_path, relatives(1, 20_000), evidence="approx", fingerprint_bits=bits)
    for layers in (1, 2, 3):
        rate = estimate_false_positives(fingerprint_bits=bits, layers=layers).kmer
        assert rate == pytest.approx(1 - (1 - 2**-bits) ** layers)
        assert within_chance(collection.lookup(ABSENT).any(axis=1).sum(), len(ABSENT), rate)
        collection.add(write_samples(tmp_path / "more", {f"n{layers}": [random_dna(9000, layers)]}))


@pytest.mark.parametrize(("bits", "z"), [(12, 1), (6, 2), (4, 3)])
def test_random_reads_match_at_the_findere_rate(tmp_path, bits, z):
    collection = build(
        tmp_path, relatives(1, 20_000), evidence="approx", fingerprint_bits=bits, z=z
    )
    pool = random_dna(2_000_000, 99)
    reads = [pool[start : start + 100] for start in range(0, len(pool), 100)]
    rate = estimate_false_positives(fingerprint_bits=bits, z=z, read_length=100).read
    assert rate == pytest.approx((100 - 31 - z + 2) / 2 ** (bits * z), rel=0.1)
    assert within_chance(len(collection.query(reads)), len(reads), rate)
    assert len(collection.query(reads, z=z + 1)) < len(reads) * rate / 4


def test_a_kmer_gets_its_own_row_though_an_earlier_layer_matches_it(tmp_path):
    samples = relatives(4, 3000)
    collection = build(tmp_path, {"s0": samples["s0"]}, evidence="approx", fingerprint_bits=1)
    assert collection.profile(samples["s1"][0]).mean() > 0.7  # half of its new k-mers match
    for label in ("s1", "s2", "s3"):
        collection.add(write_samples(tmp_path / "more", {label: samples[label]}))
    assert_holds(collection, expected_table(samples))
    collection.verify()


def test_exact_to_approx_to_exact_loses_nothing(tmp_path):
    samples = relatives(3)
    collection = build(tmp_path, samples).reindex("approx", fingerprint_bits=2, z=3)
    assert collection.lookup(ABSENT).any()
    assert list(collection.path.glob("partitions/*/*/fingerprint.bin"))
    assert_holds(collection.reindex("exact"), expected_table(samples))
    assert not collection.lookup(ABSENT).any()
    assert collection.info()["z"] == 1
