"""The best joint event, and the scaling of the weights around it."""

import math
from typing import Any, NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Indices, Integers, signed, unsigned
from assocd.core.budget import Budget
from assocd.core.errors import TooCostlyError
from assocd.graph.assignment import Matching, blank_matching, match
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Clusters, pair_range, slots_of
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend

_SWEEPS, _SETTLED = 20, 0.005


class Balance(NamedTuple):
    """Weights divided by a factor for each node, which changes no probability.

    Each track's options sum to 1, and each measurement's nearly do, so a share is a rough and cautious guess at a
    probability, whatever the size of the weights. Only the chosen clusters' entries are set.
    """

    shares: Floats  # (E,)
    own_shares: Floats  # (N,): for being left out; at most 1
    log_factors: Floats  # (N,)


def try_matching(clusters: Clusters, chosen: Integers, logs: Floats, most: float, budget: Budget) -> Matching | None:
    """The best event of the chosen clusters. None if there is none, or if it takes over `most` operations to find."""
    matching = blank_matching(clusters, logs)
    used = match(clusters[:], chosen, matching[:], True, float(most), budget.meter)
    budget.check()
    return matching if used >= 0 else None


def cheap_matching(clusters: Clusters, chosen: Integers, budget: Budget) -> Matching | None:
    """As `try_matching`, within work that is small beside that of patches."""
    most = min(1e6 + 1_000 * clusters.weights.size, 5e8)
    return try_matching(clusters, chosen, clusters.log_weights(), most, budget)


def best_matching(clusters: Clusters, budget: Budget) -> Indices:
    """For each track node, its pair in the most likely joint event, or -1."""
    most = budget.left("max_operations")
    matching = try_matching(clusters, np.arange(clusters.size), clusters.log_weights(), most, budget)
    if matching is None:
        raise too_costly_to_match(most)
    return matching.mates[: clusters.bounds[TRACKS, -1]]


def too_costly_to_match(most: float) -> TooCostlyError:
    return TooCostlyError.at(
        "",
        f"the best assignment, which best_assignments and the samplers need, takes over {most:.2g} operations "
        "(ASSOCD_MAX_OPERATIONS); use prune_below to break up large clusters",
    )


def balance(clusters: Clusters, chosen: Integers, best: Matching, budget: Budget) -> Balance:
    """Start from the best event's duals, under which no weight is above 1, and take some of Sinkhorn's steps.

    The duals know only the best event. The steps allow for how many good events use a pair.
    """
    result = Balance(np.zeros(best.logs.size), np.zeros(best.duals.size), best.duals.copy())
    _balance(clusters[:], chosen, best.logs, result[:], np.ones(best.duals.size), budget.meter)
    budget.check()
    return result


@kernel
def _balance(graph: Any, chosen: Integers, logs: Floats, blank: Any, factors: Floats, meter: Integers) -> None:
    clusters, (shares, own_shares, log_factors) = Clusters(*graph), Balance(*blank)
    for cluster in chosen:
        first, last = pair_range(clusters, cluster)
        for pair in range(first, last):
            log = logs[pair] - log_factors[clusters.neighbours[pair]]
            log -= log_factors[clusters.neighbours[clusters.twins[pair]]]
            shares[pair] = math.exp(log) if log > -200 else 0.0
        for side in range(2):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                own_shares[node] = math.exp(-max(log_factors[node], 0.0)) if clusters.optional[node] else 0.0

        for step in range(2 * _SWEEPS + 1):
            if spend(meter, 3 * (last - first) + 20):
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
                log_factors[node] -= math.log(factors[node])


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
