"""The figures that a fitted model gives, when to withhold them, and the notes beside them."""

import numpy as np

from obikmer_dask.stats.genome.estimate import PLOIDY_NAMES, GenomeEstimate
from obikmer_dask.stats.genome.landmarks import Curve, Landmarks, error_rate
from obikmer_dask.stats.genome.mixture import Mixture
from obikmer_dask.stats.genome.readings import Readings
from obikmer_dask.stats.genome.threshold import NOISY, roughly, unexplained_kmers, valley_count

_LEAST_DEPTH, _LOW_DEPTH = 4.5, 12
_MOST_SPREAD = 0.2  # the squared variation of the depth along the genome, beyond that of chance
_WIDE, _SKEWED = 0.15, 0.1  # the same for one haplotype, and a duplicated share
_POOR_FIT, _NO_FIT = 0.01, 0.05  # misfits, beyond those of chance
_LONG_READ = 10_000  # a genome only a few times as long has a ragged peak
_CLEAR, _MERGED = 3.5, 2.5  # the squared distance between two peaks, in standard deviations
_WORTH_A_NOTE = 0.02  # a share of the size
_MIXED = 0.5  # a second genome's occurrences, for each of the first's
_ORGANELLE_DEPTH, _ORGANELLE_SHARE = 10, 0.1


class Report:
    """The figures of a fitted spectrum, and what there is to say about them."""

    def __init__(
        self, curve: Curve, marks: Landmarks, readings: Readings, k: int, capped: float
    ) -> None:
        self.curve, self.marks, self.k, self.capped = curve, marks, k, capped
        self.model, self.rival = readings.best, readings.rival
        self.misfit = self.model.misfit - 3 * readings.chance_misfit
        self.second = self.model.second_depth * self.model.second_kmers
        self.wrong = self._wrong_occurrences(self.model)
        self.size = self._size(self.model)

    def _wrong_occurrences(self, model: Mixture) -> float:
        """Below the valley, all that the genomes leave; from there on, the model's errors."""
        counts = np.arange(1, min(2 * self.marks.valley + 10, len(self.curve.heights)))
        heights = self.curve.heights[counts]
        left = np.maximum(heights - model.peaks_at(counts).sum(1) - model.second_at(counts), 0)
        errors = np.minimum(model.errors_at(np.maximum(counts, model.first)), heights)
        return float(counts @ np.where(counts < self.marks.valley, left, errors))

    def _size(self, model: Mixture) -> float:
        others = self._wrong_occurrences(model) + model.second_depth * model.second_kmers
        return (self.curve.total + self.capped - others) / model.depth

    def estimate(self) -> GenomeEstimate:
        model, step = self.model, self.curve.step
        valley = valley_count(self.curve, self.marks)
        if refusal := self._refusal():
            return GenomeEstimate(valley, self.marks.main.summit * step, note=refusal)
        unique = model.loci * (1 - model.shape.duplicated)
        is_told = model.ploidy == 1 or self._separation() >= _MERGED
        return GenomeEstimate(
            valley,
            self._peak() * step,
            round(self.size),
            model.ploidy,
            model.heterozygosity(self.k) if is_told else None,
            float(np.clip(1 - unique / self.size, 0, 1)),
            self._error_rate() if self.curve.lowest == 1 else None,
            "; ".join(self._notes()),
        )

    def _error_rate(self) -> float:
        return error_rate(self.wrong / (self.curve.total + self.capped), self.k)

    def _separation(self) -> float:
        return self.model.shape.coverage / (1 + self.model.shape.dispersion)

    def _peak(self) -> int:
        """The summit of the data where they show the model's, and else the model's."""
        mode = self.model.depth - self.model.shape.dispersion
        summit = self.marks.main.summit
        return summit if abs(summit - mode) <= max(0.03 * mode, 1.5) else int(mode)

    def _second_genome(self) -> str:
        kmers, depth = self.model.second_kmers, self.model.second_depth * self.curve.step
        return f"a second genome of about {roughly(kmers)} k-mers at count {depth:,.0f}"

    def _refusal(self) -> str:
        """Why the figures would be wrong, or nothing."""
        model = self.model
        depth = f"{model.depth * self.curve.step:,.0f}"
        spread = model.shape.dispersion / model.depth
        if model.depth < _LEAST_DEPTH or (model.depth < _LOW_DEPTH and spread > _MOST_SPREAD / 2):
            return f"the coverage is too low for a size: k-mers are read about {depth} times"
        # Under peaks this wide, the long tail of uneven coverage passes for duplications.
        is_skewed = spread * model.ploidy > _WIDE and model.shape.duplicated > _SKEWED
        if spread > _MOST_SPREAD or is_skewed:
            return "the coverage is too uneven for a size, as after amplification or in a mixture"
        if self.size < 1 or self.misfit > _NO_FIT + min(_LONG_READ / self.size, 2 * _NO_FIT):
            return "no genome fits the spectrum: it may be a mixture, or unevenly amplified"
        if self.second > _MIXED * self.size * model.depth:
            first = f"one genome of about {roughly(self.size)} bases at count {depth}"
            return f"a mixture, or another ploidy: {first}, and {self._second_genome()}"
        if unexplained_kmers(self.curve, self.marks, self.k) > 3 * self.size:
            return f"a mixture: far more true k-mers lie below the valley than at count {depth}"
        return ""

    def _notes(self) -> list[str]:
        model, curve, notes = self.model, self.curve, []
        if self.rival is not None:
            notes.append(self._doubt(self.rival))
        if model.second_kmers > _WORTH_A_NOTE * self.size:
            notes.append(f"{self._second_genome()}, perhaps a contaminant, is left out of the size")
        if (hidden := unexplained_kmers(curve, self.marks, self.k)) > 0.1 * self.size:
            notes.append(f"about {roughly(hidden)} k-mers among the errors may be a second genome")
        if self._separation() < _CLEAR and model.ploidy > 1:
            notes.append("at this low coverage the peaks merge, so the figures are rough")
        if self.misfit > _POOR_FIT:
            notes.append(
                "the model fits poorly, as with a mixture or uneven coverage: look at the plot"
            )
        if self._error_rate() > NOISY:
            notes.append(
                "the figures hold for noisy reads, but not if the rare k-mers are those of an "
                "assembly or of a genome at low coverage"
            )
        if curve.lowest > 1:
            lowest = curve.lowest * curve.step
            notes.append(f"there is no error rate, as the counts below {lowest} are missing")
        if self.capped > _WORTH_A_NOTE * self.size * model.depth:
            notes.append("the last bin gathers higher counts, so the size is a lower bound")
        high = _ORGANELLE_DEPTH * model.depth
        if (share := curve.between(high)[1] / model.depth / self.size) > _ORGANELLE_SHARE:
            notes.append(
                f"{share:.0%} of the size is from counts over {roughly(high * curve.step)}: if "
                "they are organelles or a spike-in, max_count leaves them out"
            )
        return notes

    def _doubt(self, rival: Mixture) -> str:
        traits = f"{rival.shape.duplicated:.0%} duplicated"
        if rival.ploidy > 1:
            traits = f"{rival.heterozygosity(self.k):.2%} heterozygous and {traits}"
        remedy = "give ploidy to settle it"
        if rival.ploidy == self.model.ploidy:
            remedy = "if the sample is inbred, ploidy=1 settles it"
        return (
            f"a {PLOIDY_NAMES[rival.ploidy]} of about {roughly(self._size(rival))} bases, "
            f"{traits}, fits nearly as well: {remedy}"
        )
