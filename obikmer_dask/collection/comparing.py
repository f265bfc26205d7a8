"""The methods that compare the samples of a collection."""

from typing import TYPE_CHECKING, Unpack

from obikmer_dask.analysis import cross_spectra, trees
from obikmer_dask.analysis.distances import distances
from obikmer_dask.collection.base import Described
from obikmer_dask.parameters import one_of
from obikmer_dask.runtime.execution import Execution, RunOptions

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd


class Comparing(Described):
    """The part of `Collection` that compares samples, by the k-mers and counts that it stores."""

    def _distances(self, metric: str = "jaccard", **options: Unpack[RunOptions]) -> "np.ndarray":
        """The bare matrix. Importing pandas takes longer than comparing a few genomes."""
        return distances(self._snapshot, metric, Execution.of(options))

    def distances(self, metric: str = "jaccard", **options: Unpack[RunOptions]) -> "pd.DataFrame":
        """The distance between every two samples, from all of their k-mers.

        Parameters
        ----------
        metric : str
            On presence: ``"jaccard"``; ``"containment"``, the share of the row's k-mers that the
            column lacks; ``"hamming"``, the number of k-mers in just one of the two; ``"mash"``.
            On counts: ``"bray_curtis"``, ``"euclidean"``, ``"hellinger"`` or ``"chord"``.

        Returns
        -------
        DataFrame, samples × samples
            By label. Equal samples are at 0, even empty ones, and no value is NaN.

        Examples
        --------
        >>> bees.distances().round(3).loc["dwv"].to_dict()
        {'dwv': 0.0, 'vdv1': 0.988, 'vdv1dwv5': 0.843, 'vdv1dwv9': 0.844}
        """
        import pandas as pd

        matrix = self._distances(metric, **options)
        return pd.DataFrame(matrix, pd.Index(self.labels, name="label"), self.labels, copy=False)

    def tree(
        self, metric: str = "jaccard", method: str = "nj", **options: Unpack[RunOptions]
    ) -> str:
        """A tree of the samples, as Newick text.

        Parameters
        ----------
        metric : str
            As for `distances`. Of the two directions of containment, the smaller counts.
        method : {"nj", "upgma"}
            Neighbour-joining, which is unrooted, or UPGMA. No branch has a negative length.

        Examples
        --------
        >>> print(bees.tree("hamming", "upgma"))
        (dwv:7466.83333333,(vdv1:6358.25,(vdv1dwv5:4712.5,vdv1dwv9:4712.5):1645.75):1108.58333333);
        """
        one_of("method", method, list(trees.METHODS))
        matrix = self._distances(metric, **options)
        return trees.newick(self.labels, matrix, method)

    def sharing_spectrum(self, **options: Unpack[RunOptions]) -> "pd.Series":
        """The number of k-mers that exactly 1, 2, ... samples have, up to all of them.

        Examples
        --------
        >>> bees.sharing_spectrum().to_dict()
        {1: 15344, 2: 5547, 3: 3813, 4: 186}
        """
        import pandas as pd

        kmers = cross_spectra.sharing_spectrum(self._snapshot, Execution.of(options))
        return pd.Series(kmers, pd.RangeIndex(1, len(kmers) + 1, name="samples"), name="kmers")

    def joint_spectrum(self, a: str, b: str, **options: Unpack[RunOptions]) -> "pd.Series":
        """The number of k-mers by their counts in two samples.

        Parameters
        ----------
        a, b : str
            Their labels, which also name the two levels of the index.

        Returns
        -------
        Series
            Uncapped, for the k-mers of either sample. Pairs of counts that no k-mer has are left
            out. In presence mode, a count is 0 or 1.

        Examples
        --------
        >>> bees.joint_spectrum("dwv", "vdv1").to_dict()
        {(0, 1): 9863, (1, 0): 8077, (1, 1): 219}
        """
        import pandas as pd

        *counts, kmers = cross_spectra.joint_spectrum(self._snapshot, a, b, Execution.of(options)).T
        return pd.Series(kmers, pd.MultiIndex.from_arrays(counts, names=[a, b]), name="kmers")
