"""Read the error valley, the coverage peak and a genome's size off a k-mer spectrum."""

from dataclasses import dataclass

import numpy as np

_HIGHEST_PEAK = 100_000
_LOWEST_PEAK = 4  # below it, a bump is a duplicated assembly as likely as it is coverage
_LEAST_RISE = 1.1
_LEAST_DEVIATIONS = 4
_LEAST_SHARE = 0.15  # of all occurrences, around the peak; an assembly's repeats hold less


@dataclass(frozen=True)
class GenomeEstimate:
    """What a spectrum says of the genome behind a read set. All None if it has no peak.

    Attributes
    ----------
    valley : int or None
        The count at which sequencing errors give way to the genome's k-mers.
    peak : int or None
        The commonest count after the valley.
    genome_size : int or None
        In bases: the occurrences from the valley on, over the mean count around the peak.
    """

    valley: int | None = None
    peak: int | None = None
    genome_size: int | None = None

    def __str__(self) -> str:
        if self.peak is None:
            return "no coverage peak, as in an assembly or a skim"
        return f"valley {self.valley}, peak {self.peak}, genome of about {self.genome_size:,} bases"


def estimate_genome(spectrum: np.ndarray) -> GenomeEstimate:
    """Estimate from rows of (count, k-mers)."""
    shown = spectrum[spectrum[:, 0] <= _HIGHEST_PEAK]
    heights = np.zeros(shown[:, 0].max(initial=1) + 1)
    heights[shown[:, 0]] = shown[:, 1]
    counts = np.arange(len(heights))

    # Windows of ±5% steady the thin, wide peaks of deep coverage.
    low, high = counts - counts // 20, np.minimum(counts + counts // 20 + 1, len(heights))
    below = np.concatenate([[0], np.cumsum(heights)])
    smooth = (below[high] - below[low]) / (high - low)
    smooth[0] = smooth[1]
    floor = np.minimum.accumulate(smooth)
    noise = np.sqrt((smooth + floor) / (high - low))
    risen = (smooth > _LEAST_RISE * floor) & (smooth - floor > _LEAST_DEVIATIONS * noise)
    if not risen.any():
        return GenomeEstimate()
    valley = 1 + int(smooth[1 : risen.argmax()].argmin())
    summit = valley + int(smooth[valley:].argmax())
    peak = int(low[summit] + heights[low[summit] : high[summit]].argmax())

    occurrences = spectrum[:, 0] * spectrum[:, 1]
    near = (counts * heights)[valley : 3 * peak].sum()
    if peak < _LOWEST_PEAK or near < _LEAST_SHARE * occurrences.sum():
        return GenomeEstimate()
    reach = min(peak - valley, peak // 2)
    around = slice(peak - reach, peak + reach + 1)
    depth = np.average(counts[around], weights=heights[around])
    return GenomeEstimate(valley, peak, round(occurrences[spectrum[:, 0] >= valley].sum() / depth))
