"""How far patches may be off.

The constants were fitted on the kinds of scene that benchmarks/accuracy marks as tuned.
"""

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.graph.clusters import TRACKS, Beliefs, Clusters
from assocd.graph.matching import balance, cheap_matching
from assocd.solvers.auto.patches import Patched

# Each sign of error counts so much: how far patches moved as they grew, how far they are from BP, how far the
# consistency step moved them, and how much one node's being left out depends on the whole cluster.
_GROWTH, _BP, _REPAIR, _WHOLE = 0.8, 0.04, 2.0, 0.7
_LEAST = 0.003
_HEAVY, _UNSETTLED = 1e3, 0.01  # a cluster's weight, and BP's deviation


def assess(
    clusters: Clusters, patched: Patched, raw: Floats, budget: Budget, beliefs: Beliefs
) -> tuple[Floats, Floats]:
    """Each track's doubt, and each cluster's error estimate. `raw` are the pairs before the consistency step."""
    tracks = clusters.bounds[TRACKS, -1]
    firsts, ends = clusters.starts[:-1], clusters.bounds[:, :-1].ravel()
    doubts, estimates = np.zeros(tracks), np.full(clusters.size, _LEAST)
    for share, other in ((_GROWTH, patched.rough), (_BP, patched.bp), (_REPAIR, beliefs.pairs)):
        gaps = raw - other
        # Small gaps of one sign add up in a miss or clutter probability.
        by_node = np.abs(clusters.node_sums(gaps))
        by_node[:tracks] = np.maximum(by_node[:tracks], np.maximum.reduceat(np.abs(gaps), firsts[:tracks]))
        doubts += share * by_node[:tracks]
        estimates += share * np.maximum.reduceat(by_node, ends).reshape(2, -1).max(axis=0)

    # Misses less clutter is fixed. BP and patches do not know that, which matters where few nodes share the doubt.
    spread = beliefs.left_out * (1 - beliefs.left_out)
    largest, total = (each.reduceat(spread, ends).reshape(2, -1) for each in (np.maximum, np.add))
    estimates += _WHOLE * largest.max(axis=0) / (1 + total.sum(axis=0))
    estimates = np.maximum(estimates, _far_reach(clusters, patched, budget, beliefs))
    return doubts, np.where(patched.sizes > 0, np.minimum(estimates, 1.0), 1.0)  # without patches nothing is known


def _far_reach(clusters: Clusters, patched: Patched, budget: Budget, beliefs: Beliefs) -> Floats:
    """With heavy weights, a cycle longer than any patch can matter while BP and all patches agree that it does not.

    Balanced shares err the other way, toward doubt, so their distance from the answer shows such a cycle.
    """
    reach = np.zeros(clusters.size)
    risky = (clusters.max_weights.max(axis=0) > _HEAVY) | (beliefs.figures["deviation"] > _UNSETTLED)
    chosen = np.flatnonzero(risky & (patched.sizes > 0))
    if chosen.size:
        best = cheap_matching(clusters, chosen, budget)
        gaps = (
            np.abs(balance(clusters, chosen, best, budget).shares - beliefs.pairs) if best else np.ones(patched.bp.size)
        )
        reach[chosen] = np.maximum.reduceat(gaps, clusters.starts[clusters.bounds[TRACKS, :-1]])[chosen]
    return reach
