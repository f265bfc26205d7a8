"""The unitigs of a human chromosome, apart from the rest because BCALM takes minutes."""

from functools import partial

from .analysis import unitigs

CASES = {"chrX unitigs": partial(unitigs, dataset="chrX")}
