"""The graph in a network's diagram: classes are merged, and junctions and joins are nodes."""

from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray
from models.network.analysis.spec import NetworkSpec


class Outline(NamedTuple):
    """The routing among nodes: `shares` as [from, to], with NaN at a choice. Stations come first.

    entries: the nodes with arrivals or an infinite population.
    """

    names: list[str]
    shares: Array
    entries: BoolArray


def outline(network: NetworkSpec) -> Outline:
    layout, paths, n_classes = network.layout, network.paths, network.layout.n_classes
    names = list(layout.names)
    entries = np.zeros(len(names), bool)
    for index, pair in enumerate(layout.pairs):
        entries[index // n_classes] |= pair.arrivals is not None or pair.population == np.inf
    if not layout.rules:
        return Outline(names, paths.matrix, entries)
    weights = np.zeros(len(names) * n_classes)
    weights[: len(layout.pairs)] = network.flows.by_pair
    shares = paths.node_matrix.copy()
    for index, pair in enumerate(layout.pairs):
        shares[index, list(pair.branches)] = 1 if pair.forks else np.nan
        if pair.forks:
            weights[paths.join_of(index) * n_classes + pair.rank] += weights[index]
    flows = np.where(weights[:, np.newaxis] > 0, shares, 0) * weights[:, np.newaxis]
    flows = flows.reshape(len(names), n_classes, len(names), n_classes).sum(axis=(1, 3))
    totals = weights.reshape(-1, n_classes).sum(axis=1, keepdims=True)
    return Outline(names, flows / np.where(totals > 0, totals, 1), entries)
