"""The best joint event of a layout, and the *balance*: a rescaling of the weights that starts from its duals."""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers, Packed, signed, unsigned
from assocd.core.budget import Budget
from assocd.core.errors import TooCostlyError
from assocd.graph.assignment import Matching, blank_matching, match
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, pair_range, slots_of
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

_SWEEPS = 20  # the most rounds of Sinkhorn's scaling, each over the tracks and the measurements
_SETTLED = 0.005  # the scaling ends once every track's sum is this near 1
_STEP, _PAIR = 20, 3  # operations to scale one side of a cluster, and more for each of its pairs


class Balance(NamedTuple):
    """Weights divided by a factor for each node, which changes no probability.

    Each track's options sum to 1, and each measurement's nearly do, so a share is a rough and cautious guess at a
    probability, whatever the size of the weights. Only the entries of clusters that were asked for are set.
    """

    shares: Floats  # (E,): each pair's rescaled weight
    own_shares: Floats  # (N,): each node's rescaled weight for being left out; at most 1
    log_factors: Floats  # (N,): the logarithm of the factor by which the node's weights were divided


class BestAssignment:
    """The best joint event of one layout, and its balance. Each cluster's is found once, when it is first asked for.

    The operations that a chosen cluster took in an earlier call still count against `max_operations`. So whether a call
    succeeds does not depend on who called before.
    """

    matching: Matching  # once `find` has been called; the entries of clusters that it has found are set

    def __init__(self, clusters: Clusters) -> None:
        self._clusters = clusters
        self._is_found: Flags | None = None
        self._balanced: tuple[Balance, Flags] | None = None

    def find(self, chosen: Integers, max_operations: float, budget: Budget) -> bool:
        """Put the chosen clusters' best events in `matching`. Returns False if that takes over `max_operations`."""
        clusters = self._clusters
        if self._is_found is None:
            self.matching = blank_matching(clusters, clusters.log_weights())
            self._is_found = np.zeros(clusters.size, np.bool_)
        costs, known = self.matching.costs[chosen], self._is_found[chosen]
        if costs.sum() > max_operations:
            return False
        if not known.all():
            if not _solve(clusters, chosen[~known], self.matching, max_operations - int(costs @ known), budget):
                return False
            self._is_found[chosen] = True
        return True

    def mates(self, budget: Budget) -> Indices:
        """For each track node, its pair in the best event, or -1."""
        max_operations = budget.left("max_operations")
        if not self.find(np.arange(self._clusters.size), max_operations, budget):
            raise too_costly_to_match(max_operations)
        return self.matching.mates[: self._clusters.bounds[TRACKS, -1]].copy()

    def balance(self, chosen: Integers, max_operations: float, budget: Budget) -> Balance | None:
        """Balance the chosen clusters. Returns None if their best events take over `max_operations` to find.

        It starts from the best event's duals, under which no weight is above 1, and takes some of Sinkhorn's steps. The
        duals reflect only the best event, and the steps allow for how many good events use a pair.
        """
        clusters, nodes = self._clusters, self._clusters.optional.size
        if self._balanced is None:
            blank = Balance(np.zeros(clusters.weights.size), np.zeros(nodes), np.zeros(nodes))
            self._balanced = blank, np.zeros(clusters.size, np.bool_)
        result, is_balanced = self._balanced
        if (new := chosen[~is_balanced[chosen]]).size:
            if not self.find(chosen, max_operations, budget):
                return None
            _balance(clusters[:], new, self.matching.logs, self.matching.duals, result[:], np.ones(nodes), budget.meter)
            budget.check()
            is_balanced[new] = True
        return result


def small_work(clusters: Clusters) -> float:
    """The operations that an optional best assignment may take, which are few beside those of `auto`'s patches."""
    return min(1e6 + 1_000 * clusters.weights.size, 5e8)


def try_matching(
    clusters: Clusters, chosen: Integers, logs: Floats, max_operations: float, budget: Budget
) -> Matching | None:
    """The best event of the chosen clusters under the log weights `logs`, (E,). None if it takes too long to find."""
    matching = blank_matching(clusters, logs)
    return matching if _solve(clusters, chosen, matching, max_operations, budget) else None


def too_costly_to_match(max_operations: float) -> TooCostlyError:
    return TooCostlyError.at(
        "",
        f"the best assignment, which best_assignments and the samplers need, takes over {max_operations:.2g} "
        "operations (ASSOCD_MAX_OPERATIONS); use prune_below to break up large clusters",
    )


def _solve(clusters: Clusters, chosen: Integers, matching: Matching, max_operations: float, budget: Budget) -> bool:
    used = match(clusters[:], chosen, matching[:], True, float(max_operations), budget.meter)
    budget.check()
    return bool(used >= 0)


@kernel
def _balance(
    graph: Packed, chosen: Integers, logs: Floats, duals: Floats, blank: Packed, factors: Floats, meter: Integers
) -> None:
    """Fill in `blank`, a `Balance` as a plain tuple, for the chosen clusters.

    `logs` and `duals` are those of their solved `Matching`. `factors` is working space, (N,), that starts as all 1.
    """
    clusters, (shares, own_shares, log_factors) = Clusters(*graph), Balance(*blank)
    for cluster in chosen:
        first, last = pair_range(clusters, cluster)
        for pair in range(first, last):
            log = logs[pair] - duals[clusters.neighbours[pair]] - duals[clusters.neighbours[clusters.twins[pair]]]
            shares[pair] = math.exp(log) if log > -200 else 0.0
        for side in range(2):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                own_shares[node] = math.exp(-max(duals[node], 0.0)) if clusters.optional[node] else 0.0

        for step in range(2 * _SWEEPS + 1):
            if spend(meter, _STEP + _PAIR * (last - first)):
                return
            if (
                _normalise(clusters, cluster, step & 1, shares, own_shares, factors) < _SETTLED
                and step
                and not step & 1
            ):
                break

        for pair in range(first, last):
            shares[pair] *= factors[clusters.neighbours[pair]] * factors[clusters.neighbours[clusters.twins[pair]]]
        for side in range(2):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                own_shares[node] *= factors[node]
                log_factors[node] = duals[node] - math.log(factors[node])


@leaf
def _normalise(clusters: Clusters, cluster: int, side: int, shares: Floats, own: Floats, factors: Floats) -> float:
    """Set the `factors` of one side's nodes so that each node's options sum to 1. Returns how far off any sum was."""
    worst = 0.0
    for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
        total = own[node]
        for slot in slots_of(clusters, signed(node)):
            pair = unsigned(clusters.twins[slot]) if side == MEASUREMENTS else slot
            total += shares[pair] * factors[unsigned(clusters.neighbours[slot])]
        worst, factors[node] = max(worst, abs(total * factors[node] - 1)), 1 / total
    return worst
