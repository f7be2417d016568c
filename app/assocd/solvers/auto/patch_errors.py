"""How far patches may be off.

The constants were fitted on the kinds of scene that benchmarks/accuracy marks as tuned.
"""

from typing import Any

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers, signed, unsigned
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Beliefs, Clusters, pair_of, slots_of
from assocd.kernels.jit import kernel
from assocd.solvers.auto.patches import Patched

# Each sign of error counts so much: how far patches moved as they grew, how far they are from BP, how far the
# consistency step moved them, and how much one node's being left out depends on the whole cluster.
_GROWTH, _BP, _REPAIR, _WHOLE = 0.8, 0.04, 2.0, 0.7
_LEAST = 0.003
_HEAVY, _UNSETTLED = 1e3, 0.01  # a cluster's weight, and BP's deviation


def are_heavy(clusters: Clusters, beliefs: Beliefs) -> Flags:
    """The clusters in which a cycle longer than any patch can matter while BP and all patches agree that it does not.

    Balanced shares err the other way, toward even odds, so they show such a cycle.
    """
    figures = beliefs.figures
    risky = (clusters.max_weights.max(axis=0) > _HEAVY) | (figures["deviation"] > _UNSETTLED)
    return np.asarray(risky & np.isnan(figures["error"]))


def estimate_errors(clusters: Clusters, patched: Patched, raw: Floats, beliefs: Beliefs) -> tuple[Floats, Floats]:
    """Each track's error estimate, and each cluster's. `raw` are the pairs before the consistency step."""
    track_errors, estimates = np.empty(clusters.bounds[TRACKS, -1]), np.empty(clusters.size)
    _estimate(clusters[:], beliefs[:], raw, patched.rough, patched.bp, track_errors, estimates)
    return track_errors, np.where(patched.sizes > 0, estimates, 1.0)  # without patches nothing is known


def distances(clusters: Clusters, chosen: Integers, one: Floats, other: Floats) -> Floats:
    """In each chosen cluster, the largest difference between two values of a pair."""
    return np.maximum.reduceat(np.abs(one - other), clusters.starts[clusters.bounds[TRACKS, :-1]])[chosen]


@kernel
def _estimate(
    graph: Any, blank: Any, raw: Floats, rough: Floats, bp: Floats, track_errors: Floats, estimates: Floats
) -> None:
    clusters, (pairs, left_out, _) = Clusters(*graph), blank
    for cluster in range(estimates.size):
        growth = from_bp = repair = largest = total = 0.0
        for side in range(2):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                # Small gaps of one sign add up in a miss or clutter probability, so their sum counts as one.
                first = second = third = top_first = top_second = top_third = 0.0
                for slot in slots_of(clusters, signed(node)):
                    pair = unsigned(pair_of(clusters, signed(slot)))
                    one, two, three = raw[pair] - rough[pair], raw[pair] - bp[pair], raw[pair] - pairs[pair]
                    first, second, third = first + one, second + two, third + three
                    top_first, top_second = max(top_first, abs(one)), max(top_second, abs(two))
                    top_third = max(top_third, abs(three))
                first, second = max(abs(first), top_first), max(abs(second), top_second)
                third = max(abs(third), top_third)
                if side != MEASUREMENTS:
                    track_errors[node] = _GROWTH * first + _BP * second + _REPAIR * third
                growth, from_bp, repair = max(growth, first), max(from_bp, second), max(repair, third)
                # Misses less clutter is fixed. BP and patches do not know that, which matters if few are uncertain.
                spread = left_out[node] * (1 - left_out[node])
                largest, total = max(largest, spread), total + spread
        estimate = _LEAST + _GROWTH * growth + _BP * from_bp + _REPAIR * repair + _WHOLE * largest / (1 + total)
        estimates[cluster] = min(estimate, 1.0)
