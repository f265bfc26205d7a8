"""Trees from a distance matrix: neighbour-joining and UPGMA."""

import numpy as np

from obikmer_dask.kernels.matrix.neighbour_joining import find_neighbours
from obikmer_dask.output.phylogeny import newick_leaf, newick_node


def symmetric(distances: np.ndarray) -> np.ndarray:
    """A copy with the smaller of the two directions, which differ only for containment."""
    return np.ascontiguousarray(np.minimum(distances, distances.T))


def average_linkage(distances: np.ndarray) -> np.ndarray:
    """The merges of UPGMA for two samples or more, as SciPy lays them out."""
    from scipy.cluster.hierarchy import linkage
    from scipy.spatial.distance import squareform

    return linkage(squareform(symmetric(distances), checks=False), "average")


def _upgma(leaves: list[str], distances: np.ndarray) -> str:
    clusters = {number: (leaf, 0.0) for number, leaf in enumerate(leaves)}
    for number, (first, second, distance, _) in enumerate(average_linkage(distances), len(leaves)):
        children, height = (clusters.pop(int(first)), clusters.pop(int(second))), distance / 2
        clusters[number] = newick_node(*((tree, height - own) for tree, own in children)), height
    ((root, _),) = clusters.values()
    return root


def _neighbour_joining(leaves: list[str], distances: np.ndarray) -> str:
    nodes, matrix = list(leaves), symmetric(distances)
    if len(nodes) == 2:
        return newick_node(*((node, matrix[0, 1] / 2) for node in nodes))
    # The nodes still to be joined fill the top left corner of the matrix.
    for count in range(len(nodes), 3, -1):
        live = matrix[:count, :count]
        remoteness = live.sum(axis=1) / (count - 2)
        i, j = find_neighbours(matrix, remoteness)
        span = max(live[i, j], 0)
        length = np.clip((span + remoteness[i] - remoteness[j]) / 2, 0, span)
        nodes[i] = newick_node((nodes[i], length), (nodes[j], span - length))
        live[i] = live[:, i] = (live[i] + live[j] - live[i, j]) / 2
        live[j] = live[:, j] = live[-1].copy()
        live[i, i] = live[j, j] = 0
        nodes[j] = nodes[-1]
        nodes.pop()
    star = np.maximum(matrix[:3, :3], 0)
    lengths = star.sum(axis=1) - star.sum() / 4
    if lengths.min() < 0:  # that node lies at the fork, and keeps its distances to the other two
        lengths = star[lengths.argmin()]
    return newick_node(*zip(nodes, lengths, strict=True))


METHODS = {"nj": _neighbour_joining, "upgma": _upgma}


def newick(labels: list[str], distances: np.ndarray, method: str) -> str:
    """The tree that one of `METHODS` makes."""
    leaves = [newick_leaf(label) for label in labels]
    if len(leaves) == 1:
        return newick_node((leaves[0], 0)) + ";"
    return METHODS[method](leaves, distances) + ";"
