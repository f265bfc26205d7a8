"""Valleys, peaks and genome sizes of simulated spectra, and the threshold chosen from them."""

import numpy as np
import pytest

import oracle
from obikmer_dask.stats.coverage import GenomeEstimate, estimate_genome
from support import assert_holds, build, mutated, random_dna

SIZE = 200_000


def spectrum_of(*counts):
    pooled = np.concatenate(counts)
    return np.column_stack(np.unique(pooled[pooled > 0], return_counts=True))


def errors(rng, depth):
    """K-mers with a wrong base, of which there are 93 for each true one. One in five is read so."""
    return np.repeat(np.arange(1, 60), rng.poisson(93 * SIZE * poisson_chances(depth / 4 / 93)))


def poisson_chances(mean):
    return np.exp(-mean) * np.cumprod(mean / np.arange(1, 60))


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.mark.parametrize("depth", [7, 12, 30, 100])
def test_reads_with_errors(rng, depth):
    genome, wrong = rng.poisson(depth, SIZE), errors(rng, depth)
    estimate = estimate_genome(spectrum_of(genome, wrong))
    assert estimate.peak == pytest.approx(depth, abs=1 + depth / 30)
    assert estimate.genome_size == pytest.approx(SIZE, rel=0.05)
    assert (genome < estimate.valley).mean() < 0.04
    assert (wrong >= estimate.valley).mean() < 0.02


@pytest.mark.parametrize("depth", [5, 10, 30, 300])
def test_reads_without_errors_lose_nothing(rng, depth):
    spectrum = spectrum_of(rng.poisson(depth, SIZE))
    estimate = estimate_genome(spectrum)
    assert estimate.valley <= spectrum[0, 0]
    assert estimate.genome_size == pytest.approx(SIZE, rel=0.05)


@pytest.mark.parametrize("share", [0.05, 0.2, 0.4, 0.7])
def test_a_diploid_keeps_both_alleles_and_has_its_haploid_size(rng, share):
    alleles = rng.poisson(25, 2 * round(share * SIZE))
    common = rng.poisson(50, round((1 - share) * SIZE))
    estimate = estimate_genome(spectrum_of(alleles, common, errors(rng, 50)))
    assert (alleles < estimate.valley).mean() < 0.01
    assert estimate.peak == pytest.approx(50, abs=3)
    assert estimate.genome_size == pytest.approx(SIZE, rel=0.05)


def test_a_small_genome_read_deeply(rng):
    genome = rng.normal(5000, 500, 10_000).astype(int)
    estimate = estimate_genome(spectrum_of(genome, rng.geometric(0.2, 900_000)))
    assert 10 < estimate.valley <= genome.min()
    assert estimate.peak == pytest.approx(5000, rel=0.1)
    assert estimate.genome_size == pytest.approx(10_000, rel=0.05)


def test_errors_with_a_bump_of_their_own_are_not_taken_for_the_genome(rng):
    genome = rng.normal(5000, 500, 10_000).astype(int)
    assert estimate_genome(spectrum_of(genome, rng.poisson(5, 900_000))) == GenomeEstimate()


@pytest.mark.parametrize("copies", [2, 3, 10])
def test_repeats_count_towards_the_size(rng, copies):
    repeats = rng.poisson(30 * copies, SIZE // 5 // copies)
    estimate = estimate_genome(spectrum_of(rng.poisson(30, SIZE), repeats, errors(rng, 30)))
    assert estimate.peak == pytest.approx(30, abs=2)
    assert estimate.genome_size == pytest.approx(1.2 * SIZE, rel=0.05)


@pytest.mark.parametrize("depth", [0.1, 1, 2])
def test_a_skim_has_no_peak_even_with_an_organelle(rng, depth):
    organelle = rng.poisson(100 * depth, SIZE // 1000)
    spectrum = spectrum_of(rng.poisson(depth, SIZE), organelle, errors(rng, depth))
    assert estimate_genome(spectrum) == GenomeEstimate()


@pytest.mark.parametrize(
    "rows",
    [
        [],
        [(1, 5000)],
        [(2**32 - 1, 1)],
        [(1, 4_500_000), (2, 12_000), (3, 6000), (4, 1500), (5, 1800), (7, 4000)],  # rRNA operons
        [(1, 100_000), (2, 900_000), (3, 5000), (4, 20_000)],  # both haplotypes
    ],
)
def test_an_assembly_has_no_peak(rows):
    estimate = estimate_genome(np.array(rows, np.int64).reshape(-1, 2))
    assert estimate == GenomeEstimate()
    assert "no coverage peak" in str(estimate)


def test_auto_takes_the_valley_of_each_sample(tmp_path):
    genome, starts = random_dna(4000, 0), np.random.default_rng(0).integers(0, 3900, 1200)
    reads = [mutated(genome[start : start + 100], 100, n) for n, start in enumerate(starts)]
    samples = {"reads": reads, "assembly": [genome], "empty": []}
    with pytest.warns(match="empty"):
        collection = build(tmp_path, samples, k=21, min_count="auto")

    estimate = collection.estimate_genome("reads")
    assert estimate.genome_size == pytest.approx(4000, rel=0.1)
    chosen = [sample["min_count"] for sample in collection.info()["samples"]]
    assert chosen == [estimate.valley, 1, 1]
    assert estimate.valley > 2
    counts = [oracle.count(sequences, 21) for sequences in samples.values()]
    assert_holds(collection, oracle.table(list(map(oracle.bounded, counts, chosen))))
    assert collection.spectrum("reads").to_dict() == oracle.spectrum(counts[0])
