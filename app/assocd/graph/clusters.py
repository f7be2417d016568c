"""Connected clusters, laid out in a few flat arrays that one kernel call can walk."""

from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Number, Numbers, Records, Wides, signed, unsigned
from assocd.kernels.finite import all_finite
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.wide import from_double, log_of

TRACKS, MEASUREMENTS = 0, 1  # the values of a `side`


class Clusters(NamedTuple):
    """The pairs of positive weight as a bipartite graph, numbered so that each of the C clusters is contiguous.

    The N nodes are the tracks that have a pair, cluster by cluster, and then the measurements likewise. Each of the E
    pairs has two slots, one in each of its nodes' lists. Slots below E belong to tracks, and such a slot's number is
    also its pair's. Every node has at least two options (pairs, or being left out), and each option occurs in some
    joint event.

    Weights are normalised: divided by the miss and clutter weight, each where it is not 0. So leaving a node out weighs
    1 where it is `optional`, and 0 where it is not.

    Kernels on the path of a small problem take the plain tuple `clusters[:]`, which is quicker to pass, and rebuild the
    named tuple from it.
    """

    bounds: Indices  # (2, C + 1): cluster c has nodes bounds[side, c] up to bounds[side, c + 1]
    starts: Indices  # (N + 1,): node v has slots starts[v] up to starts[v + 1]
    neighbours: Indices  # (2E,): the node at a slot's other end
    twins: Indices  # (2E,): the same pair's other slot
    weights: Wides  # (E,): normalised
    optional: Flags  # (N,): whether the node may be left out
    # (2, C): the largest sum of one track's weights, and of one measurement's, which Williams and Lau call W. It is
    # infinite where it overflows a double, or where any node of the cluster is not optional.
    max_weights: Floats
    node_sources: Indices  # (N,): a node's track or measurement index in the problem
    pair_sources: Indices  # (E,): a pair's position in the problem

    @property
    def size(self) -> int:
        return int(self.bounds.shape[1]) - 1

    def log_weights(self) -> Floats:
        """The natural logarithm of each pair's normalised weight."""
        return _logs(self.weights)

    def track_counts(self) -> Floats:
        return np.asarray(self.bounds[TRACKS, 1:] - self.bounds[TRACKS, :-1], np.float64)

    def pair_counts(self) -> Indices:
        """The number of pairs in each cluster."""
        ends = self.starts[self.bounds[TRACKS]]
        return np.asarray(ends[1:] - ends[:-1])

    def problem_nodes(self, track_count: int) -> Indices:
        """Each node's index in a list of the problem's `track_count` tracks followed by its measurements."""
        indices = self.node_sources.copy()
        indices[self.bounds[MEASUREMENTS, 0] :] += track_count
        return indices

    def by_node(self, by_cluster: Numbers) -> Numbers:
        """Repeat each cluster's value for all of its nodes, from (C,) to (N,)."""
        return np.concatenate([by_cluster, by_cluster]).repeat((self.bounds[:, 1:] - self.bounds[:, :-1]).ravel())

    def by_slot(self, by_pair: Floats) -> Floats:
        """Repeat each pair's value for both of its slots, from (E,) to (2E,)."""
        return np.concatenate([by_pair, by_pair[self.twins[by_pair.size :]]])

    def node_sums(self, by_pair: Floats) -> Floats:
        """For each node, the sum of its pairs' values."""
        return np.add.reduceat(self.by_slot(by_pair), self.starts[:-1])


class Beliefs(NamedTuple):
    """What a solver fills in, numbered as in `Clusters`. NaN means that the method has no such figure."""

    pairs: Floats  # (E,): the pairs' probabilities
    left_out: Floats  # (N,): miss and clutter probabilities
    figures: Records  # (C,) of FIGURES

    def not_finite(self, clusters: Clusters) -> Flags:
        """(C,): the clusters that have a NaN or an infinity among their probabilities."""
        found = np.zeros(clusters.size, np.bool_)
        if not (all_finite(self.pairs) and all_finite(self.left_out)):
            numbers = np.arange(clusters.size)
            found[numbers.repeat(clusters.pair_counts())[~np.isfinite(self.pairs)]] = True
            found[clusters.by_node(numbers)[~np.isfinite(self.left_out)]] = True
        return found


# The record of one cluster. `error`, `estimate` and `log_partition` are NaN until a solver writes them, and the rest 0.
FIGURES = np.dtype(
    [
        ("stage", np.int64),  # what solved the cluster: one of the stages below
        ("iterations", np.int64),
        ("deviation", np.float64),  # a proven bound on any probability's distance from BP's fixed point
        ("error", np.float64),  # a proven bound on any probability's distance from the truth
        ("estimate", np.float64),  # an estimate of that distance, where `error` is not known or is far too large
        ("log_partition", np.float64),  # in normalised weights
        ("unsettled", np.bool_),  # an iteration without a proven bound did not settle
    ],
    align=True,
)

# AS_ASKED is the stage of a cluster that is not solved yet, or that is reported under the name of the request's method.
AS_ASKED, EXACT, BP, REFINED_BP, SAMPLED = range(5)


@leaf
def pair_range(clusters: Clusters, cluster: int) -> tuple[int, int]:
    """The cluster's first pair, and one past its last."""
    tracks = clusters.bounds[TRACKS]
    return signed(clusters.starts[tracks[cluster]]), signed(clusters.starts[tracks[cluster + 1]])


@leaf
def node_count(clusters: Clusters, cluster: int, side: int) -> int:
    return signed(clusters.bounds[side, cluster + 1] - clusters.bounds[side, cluster])


@leaf
def pair_of(clusters: Clusters, slot: int) -> int:
    return min(signed(slot), signed(clusters.twins[unsigned(slot)]))


@leaf
def degree(clusters: Clusters, node: int) -> int:
    return signed(clusters.starts[unsigned(node + 1)] - clusters.starts[unsigned(node)])


@leaf
def slots_of(clusters: Clusters, node: int) -> range:
    """The node's slots. They are unsigned, so that Numba does not test each for a negative index."""
    return range(unsigned(clusters.starts[unsigned(node)]), unsigned(clusters.starts[unsigned(node + 1)]))


@leaf
def largest_degree(clusters: Clusters, cluster: int) -> int:
    """The most pairs that any track or measurement of the cluster has."""
    largest = 0
    for side in range(2):
        for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
            largest = max(largest, degree(clusters, signed(node)))
    return largest


@leaf
def own_weight(clusters: Clusters, node: int, like: Number) -> Number:
    """The weight of leaving the node out, in the number type of `like`."""
    return from_double(like, np.float64(clusters.optional[node]))


@leaf
def is_tree(clusters: Clusters, cluster: int) -> bool:
    first, last = pair_range(clusters, cluster)
    return last - first < node_count(clusters, cluster, TRACKS) + node_count(clusters, cluster, MEASUREMENTS)


@kernel
def _logs(weights: Wides) -> Floats:
    logs = np.empty(weights.size)
    for pair in range(weights.size):
        logs[pair] = log_of(weights[pair])
    return logs
