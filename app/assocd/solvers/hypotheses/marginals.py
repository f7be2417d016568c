"""Sums and comparisons of the hypotheses' probabilities."""

import numpy as np

from assocd.core.arrays import Floats, Integers, Numbers, Packed
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters
from assocd.graph.groups import largest, owners_of, sums
from assocd.graph.hypotheses import HypothesisLists, members
from assocd.kernels.jit import kernel

_RARER = 10.0  # a pair counts as left out if it is this many times less likely than expected


def by_hypothesis(clusters: Clusters, lists: HypothesisLists, chosen: Integers, values: Numbers) -> Numbers:
    """Spread `values` (K,) over the hypotheses of their clusters, with 0 in all other clusters: (H,)."""
    spread, ends = np.zeros(clusters.size, values.dtype), lists.firsts[clusters.bounds[TRACKS]]
    spread[chosen] = values
    return spread.repeat(ends[1:] - ends[:-1])


def by_pair(clusters: Clusters, lists: HypothesisLists, probabilities: Floats) -> Floats:
    """Sum `probabilities` (H,) over the hypotheses that hold each pair: (E,)."""
    pairs = np.zeros(clusters.weights.size)
    _add_to_pairs(lists[:], probabilities, pairs)
    return pairs


def left_out(
    clusters: Clusters, lists: HypothesisLists, chosen: Integers, pairs: Floats, probabilities: Floats
) -> Floats:
    """Measure how much of the expected probabilities `pairs` (E,) is missing from `probabilities` (H,).

    For each chosen cluster it returns the largest, over its pairs, of the expected probability less _RARER times the
    one that was found: (K,). That is negative if no pair is left out.
    """
    return _largest(clusters, pairs - _RARER * by_pair(clusters, lists, probabilities))[chosen]


def distances(clusters: Clusters, lists: HypothesisLists, chosen: Integers, first: Floats, second: Floats) -> Floats:
    """Return the largest difference between two answers (H,), in a hypothesis, a pair or a measurement: (K,)."""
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
    """Turn the balance's `shares` (H,) into probabilities under which no measurement is used more than once.

    Each hypothesis is divided by the largest demand for one of its measurements, if that is above 1. What a track loses
    goes to its empty hypothesis, which must exist.
    """
    sizes, tracks = np.diff(lists.starts), owners_of(np.diff(lists.firsts))
    owners = owners_of(sizes)
    demands = sums(lists.nodes, shares[owners], 0)
    scaled = shares / np.maximum(largest(owners, demands[lists.nodes], shares.size), 1)
    return np.asarray(scaled + (sizes == 0) * sums(tracks, shares - scaled, 0)[tracks])


def _largest(clusters: Clusters, of_pairs: Floats) -> Floats:
    """Return the largest of the values `of_pairs` (E,) in each cluster: (C,)."""
    return np.asarray(np.maximum.reduceat(of_pairs, clusters.starts[clusters.bounds[TRACKS, :-1]]))


@kernel
def _add_to_pairs(packed_lists: Packed, values: Floats, pairs: Floats) -> None:
    lists = HypothesisLists(*packed_lists)
    for hypothesis, value in enumerate(values):
        if value:
            for member in members(lists, hypothesis):
                pairs[lists.members[member]] += value
