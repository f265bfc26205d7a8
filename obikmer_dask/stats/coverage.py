"""Read the error valley, the coverage peak and a genome's size off a k-mer spectrum."""

from dataclasses import dataclass

import numpy as np

_HIGHEST_PEAK = 100_000
_LOWEST_PEAK = 4  # below it, a bump is a duplicated assembly as likely as it is coverage
_LEAST_RISE = 1.1
_LEAST_DEVIATIONS = 4
_LEAST_SHARE = 0.15  # of all occurrences, around the peak; an assembly's repeats hold less
_LEAST_HOMOZYGOUS = 0.25  # of the occurrences in two peaks; a haploid's duplications hold less


@dataclass(frozen=True)
class GenomeEstimate:
    """What a spectrum says of the genome behind a read set. All None if it has no peak.

    Attributes
    ----------
    valley : int or None
        The count at which sequencing errors give way to the genome's k-mers.
    peak : int or None
        The commonest count after the valley; of a diploid's two peaks, the homozygous one.
    genome_size : int or None
        In bases: the occurrences from the valley on, over the mean count of the peak.
    """

    valley: int | None = None
    peak: int | None = None
    genome_size: int | None = None

    def __str__(self) -> str:
        if self.peak is None:
            return "no coverage peak, as in an assembly or a skim"
        return f"valley {self.valley}, peak {self.peak}, genome of about {self.genome_size:,} bases"


class _Curve:
    """A spectrum's k-mers for every count, as they are and smoothed."""

    def __init__(self, spectrum: np.ndarray) -> None:
        shown = spectrum[spectrum[:, 0] <= _HIGHEST_PEAK]
        self.heights = np.zeros(shown[:, 0].max(initial=1) + 1)
        self.heights[shown[:, 0]] = shown[:, 1]
        counts = np.arange(len(self.heights))
        self.occurrences = counts * self.heights

        # Windows of ±5% steady the thin, wide peaks of deep coverage.
        self.low = counts - counts // 20
        self.high = np.minimum(counts + counts // 20 + 1, len(counts))
        below = np.concatenate([[0], np.cumsum(self.heights)])
        self.smooth = (below[self.high] - below[self.low]) / (self.high - self.low)

    def valley(self, start: int, stop: int | None = None) -> int | None:
        """The lowest point of a stretch before it first rises by more than chance would."""
        smooth, widths = self.smooth[start:stop], (self.high - self.low)[start:stop]
        floor = np.minimum.accumulate(smooth)
        noise = np.sqrt((smooth + floor) / widths)
        risen = (smooth > _LEAST_RISE * floor) & (smooth - floor > _LEAST_DEVIATIONS * noise)
        return start + int(smooth[: risen.argmax()].argmin()) if risen.any() else None

    def peak(self, start: int) -> int:
        """The highest point from a count on."""
        summit = start + int(self.smooth[start:].argmax())
        low = max(int(self.low[summit]), start)
        return low + int(self.heights[low : self.high[summit]].argmax())

    def homozygous_peak(self, valley: int) -> int:
        """The highest peak, unless one at twice its count shows it to be of single alleles."""
        peak = self.peak(valley)
        dip, end = self.valley(peak, 2 * peak), 5 * peak // 2
        if dip is None:
            return peak
        share = self.occurrences[dip:end].sum() / self.occurrences[valley:end].sum()
        return self.peak(dip) if share >= _LEAST_HOMOZYGOUS else peak

    def depth(self, valley: int, peak: int) -> float:
        """The mean count of the k-mers that make a peak."""
        # A Poisson curve has c·h(c) = mean·h(c − 1), so cutting off its sides biases nothing.
        reach = max(peak // 4, 1)
        first = min(max(peak - reach, valley + 1), peak - 1)
        last = min(peak + reach + 1, len(self.heights))
        return self.occurrences[first + 1 : last + 1].sum() / self.heights[first:last].sum()


def estimate_genome(spectrum: np.ndarray) -> GenomeEstimate:
    """Estimate from rows of (count, k-mers)."""
    curve = _Curve(spectrum)
    if (valley := curve.valley(1)) is None:
        return GenomeEstimate()
    peak, occurrences = curve.homozygous_peak(valley), spectrum[:, 0] * spectrum[:, 1]
    near = curve.occurrences[valley : 3 * peak].sum()
    if curve.peak(valley) < _LOWEST_PEAK or near < _LEAST_SHARE * occurrences.sum():
        return GenomeEstimate()
    size = occurrences[spectrum[:, 0] >= valley].sum() / curve.depth(valley, peak)
    return GenomeEstimate(valley, peak, round(size))
