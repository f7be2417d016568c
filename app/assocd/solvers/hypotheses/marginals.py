"""Sums and comparisons of the hypotheses' probabilities."""

from typing import Any

import numpy as np

from assocd.core.arrays import Floats, Integers, Numbers
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.groups import largest, owners_of, sums
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.jit import kernel

_RARER = 10.0


def by_hypothesis(clusters: Clusters, lists: HypothesisLists, chosen: Integers, values: Numbers) -> Numbers:
    """Each chosen cluster's value at all of its hypotheses, and 0 at the others."""
    spread, ends = np.zeros(clusters.size, values.dtype), lists.firsts[clusters.bounds[TRACKS]]
    spread[chosen] = values
    return spread.repeat(ends[1:] - ends[:-1])


def by_pair(clusters: Clusters, lists: HypothesisLists, probabilities: Floats) -> Floats:
    pairs = np.zeros(clusters.weights.size)
    _add_to_pairs(lists[:], probabilities, pairs)
    return pairs


def left_out(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, pairs: Floats, probabilities: Floats
) -> Floats:
    """For each chosen cluster, about the most that `pairs` give to one which the `probabilities` make far rarer."""
    return _largest(clusters, pairs - _RARER * by_pair(clusters, lists, probabilities))[chosen]


def distances(clusters: Clusters, lists: HypothesisLists, chosen: Integers, first: Floats, second: Floats) -> Floats:
    """Each chosen cluster's largest difference in a hypothesis, a pair or a measurement."""
    gaps = first - second
    pairs = by_pair(clusters, lists, gaps)
    nodes = np.abs(np.bincount(clusters.neighbours[: pairs.size], pairs, clusters.optional.size))
    hypotheses = np.maximum.reduceat(np.abs(gaps), lists.firsts[clusters.bounds[TRACKS, :-1]])
    others = np.maximum(hypotheses, np.maximum.reduceat(nodes, clusters.bounds[MEASUREMENTS, :-1]))
    return np.asarray(np.maximum(others, _largest(clusters, np.abs(pairs)))[chosen])


def can_all_miss(clusters: Clusters, lists: HypothesisLists, chosen: Integers) -> bool:
    """Whether, in the chosen clusters, every track has an empty hypothesis and every measurement may be clutter."""
    empty = np.logical_or.reduceat(lists.starts[1:] == lists.starts[:-1], lists.firsts[:-1])
    free = np.concatenate([empty, clusters.optional[empty.size :]])
    return bool(np.logical_and.reduceat(free, clusters.bounds[:, :-1].ravel()).reshape(2, -1)[:, chosen].all())


def made_consistent(lists: HypothesisLists, shares: Floats) -> Floats:
    """Scale hypotheses down until no measurement is used more than once. Empty ones, which must exist, get the rest."""
    sizes, tracks = np.diff(lists.starts), owners_of(np.diff(lists.firsts))
    owners = owners_of(sizes)
    demands = sums(lists.nodes, shares[owners], 0)
    scaled = shares / np.maximum(largest(owners, demands[lists.nodes], shares.size), 1)
    return np.asarray(scaled + (sizes == 0) * sums(tracks, shares - scaled, 0)[tracks])


def _largest(clusters: Clusters, of_pairs: Floats) -> Floats:
    return np.asarray(np.maximum.reduceat(of_pairs, clusters.starts[clusters.bounds[TRACKS, :-1]]))


@kernel
def _add_to_pairs(listed: Any, values: Floats, pairs: Floats) -> None:
    lists = HypothesisLists(*listed)
    for hypothesis, value in enumerate(values):
        if value:
            for member in members(lists, hypothesis):
                pairs[lists.members[member]] += value
