"""The best joint event, and the scaling of the weights around it."""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Flags, Floats, Indices, Integers, signed, unsigned
from assocd.core.budget import Budget
from assocd.core.errors import TooCostlyError
from assocd.graph.assignment import Matching, blank_matching, match
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, pair_range, slots_of
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

_SWEEPS, _SETTLED = 20, 0.005
_STEP, _PAIR = 20, 3  # operations


class Balance(NamedTuple):
    """Weights divided by a factor for each node, which changes no probability.

    Each track's options sum to 1, and each measurement's nearly do, so a share is a rough and cautious guess at a
    probability, whatever the size of the weights. Only the entries of clusters that were asked for are set.
    """

    shares: Floats  # (E,)
    own_shares: Floats  # (N,): for being left out; at most 1
    log_factors: Floats  # (N,)


class BestAssignment:
    """The best joint event of one layout, and its balance. Each cluster's is found when first asked for, and once.

    A limit on operations counts what the chosen clusters took before, so whether it is met depends on no other caller.
    """

    matching: Matching  # once `find` has been called; the entries of clusters that it has found are set

    def __init__(self, clusters: Clusters) -> None:
        self._clusters = clusters
        self._is_found: Flags | None = None
        self._balanced: tuple[Balance, Flags] | None = None

    def find(self, chosen: Integers, max_operations: float, budget: Budget) -> bool:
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
        """Start from the best event's duals, under which no weight is above 1, and take some of Sinkhorn's steps.

        The duals know only the best event. The steps allow for how many good events use a pair.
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
    """Operations for a best assignment that are few beside those of patches."""
    return min(1e6 + 1_000 * clusters.weights.size, 5e8)


def try_matching(
    clusters: Clusters, chosen: Integers, logs: Floats, max_operations: float, budget: Budget
) -> Matching | None:
    """The best event of the chosen clusters under other weights. None if that takes too long to find."""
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
    graph: Any, chosen: Integers, logs: Floats, duals: Floats, blank: Any, factors: Floats, meter: Integers
) -> None:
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
    """Returns how far from 1 any node's sum was."""
    worst = 0.0
    for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
        total = own[node]
        for slot in slots_of(clusters, signed(node)):
            pair = unsigned(clusters.twins[slot]) if side == MEASUREMENTS else slot
            total += shares[pair] * factors[unsigned(clusters.neighbours[slot])]
        worst, factors[node] = max(worst, abs(total * factors[node] - 1)), 1 / total
    return worst
