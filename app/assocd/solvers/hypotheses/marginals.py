"""Sums and comparisons of the hypotheses' probabilities."""

from typing import Any

import numpy as np

from assocd.core.arrays import Floats, Integers, Numbers
from assocd.graph.catalogue import Lists, members
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.kernels.jit import kernel

_RARER = 10.0


def by_hypothesis(clusters: Clusters, lists: Lists, chosen: Integers, values: Numbers) -> Numbers:
    """Each chosen cluster's value at all of its hypotheses, and 0 at the others."""
    spread, ends = np.zeros(clusters.size, values.dtype), lists.firsts[clusters.bounds[TRACKS]]
    spread[chosen] = values
    return spread.repeat(ends[1:] - ends[:-1])


def by_pair(clusters: Clusters, lists: Lists, probabilities: Floats) -> Floats:
    sums = np.zeros(clusters.weights.size)
    _add_to_pairs(lists[:], probabilities, sums)
    return sums


def left_out(clusters: Clusters, lists: Lists, chosen: Integers, pairs: Floats, probabilities: Floats) -> Floats:
    """For each chosen cluster, about the most that `pairs` give to one which the `probabilities` make far rarer."""
    return _largest(clusters, pairs - _RARER * by_pair(clusters, lists, probabilities))[chosen]


def distances(clusters: Clusters, lists: Lists, chosen: Integers, first: Floats, second: Floats) -> Floats:
    """Each chosen cluster's largest difference in a hypothesis, a pair or a measurement."""
    gaps = first - second
    pairs = by_pair(clusters, lists, gaps)
    nodes = np.abs(np.bincount(clusters.neighbours[: pairs.size], pairs, clusters.optional.size))
    hypotheses = np.maximum.reduceat(np.abs(gaps), lists.firsts[clusters.bounds[TRACKS, :-1]])
    others = np.maximum(hypotheses, np.maximum.reduceat(nodes, clusters.bounds[MEASUREMENTS, :-1]))
    return np.asarray(np.maximum(others, _largest(clusters, np.abs(pairs)))[chosen])


def _largest(clusters: Clusters, of_pairs: Floats) -> Floats:
    return np.asarray(np.maximum.reduceat(of_pairs, clusters.starts[clusters.bounds[TRACKS, :-1]]))


@kernel
def _add_to_pairs(listed: Any, values: Floats, sums: Floats) -> None:
    lists = Lists(*listed)
    for hypothesis, value in enumerate(values):
        if value:
            for member in members(lists, hypothesis):
                sums[lists.members[member]] += value
