"""Estimate the error of patches, as a weighted sum of warning signs.

The constants were fitted on the kinds of scene that benchmarks/accuracy marks as tuned.
"""

import numpy as np

from assocd.core.arrays import Flags, Floats, Integers, Packed, signed, unsigned
from assocd.graph.clusters import MEASUREMENTS, TRACKS, Beliefs, Clusters, pair_of, slots_of
from assocd.kernels.jit import kernel
from assocd.solvers.auto.patches import Patched

# The weight of each sign.
_GROWTH = 0.8  # how far the patches are from those of about half the size
_BP = 0.04  # how far they are from BP
_REPAIR = 2.0  # how far the consistency step moved them, which is how far they disagree with one another
_WHOLE = 0.7  # how few nodes are unsure of being left out, so that each depends on the whole cluster
_LEAST = 0.003  # added to every cluster's estimate
# A cluster is heavy if its `max_weights` pass the first of these, or BP's deviation bound passes the second.
_HEAVY, _UNSETTLED = 1e3, 0.01


def are_heavy(clusters: Clusters, beliefs: Beliefs) -> Flags:
    """Flag the clusters in which a cycle longer than any patch may matter, although BP and all patches overlook it.

    Balanced shares err the other way, toward even odds, so their distance from the patches shows such a cycle.
    """
    figures = beliefs.figures
    risky = (clusters.max_weights.max(axis=0) > _HEAVY) | (figures["deviation"] > _UNSETTLED)
    return np.asarray(risky & np.isnan(figures["error"]))


def estimate_errors(clusters: Clusters, patched: Patched, raw: Floats, beliefs: Beliefs) -> tuple[Floats, Floats]:
    """Return the error estimate of each track, and that of each cluster.

    `raw` (E,) holds the patches' pair probabilities before the consistency step, and `beliefs` those after it.
    """
    track_errors, estimates = np.empty(clusters.bounds[TRACKS, -1]), np.empty(clusters.size)
    _estimate(clusters[:], beliefs[:], raw, patched.rough, patched.bp, track_errors, estimates)
    return track_errors, np.where(patched.sizes > 0, estimates, 1.0)  # without patches nothing is known


def distances(clusters: Clusters, chosen: Integers, one: Floats, other: Floats) -> Floats:
    """Return each chosen cluster's largest difference between `one` and `other`, which have a value for each pair."""
    return np.maximum.reduceat(np.abs(one - other), clusters.starts[clusters.bounds[TRACKS, :-1]])[chosen]


@kernel
def _estimate(
    packed_clusters: Packed,
    packed_beliefs: Packed,
    raw: Floats,
    rough: Floats,
    bp: Floats,
    track_errors: Floats,
    estimates: Floats,
) -> None:
    """Fill `track_errors` and `estimates` (C,), from the distances of `raw` to `rough`, to `bp` and to the beliefs."""
    clusters, (pairs, left_out, _) = Clusters(*packed_clusters), packed_beliefs
    for cluster in range(estimates.size):
        growth = from_bp = repair = largest = total = 0.0
        for side in range(2):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                # Each of the three distances is a node's largest gap in one pair, or the sum of its gaps if that is
                # larger: small gaps of one sign add up in its miss or clutter probability.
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
                # The number of misses less the number of clutter measurements is the same in every event. BP and
                # patches do not know that, which matters where few nodes are unsure of being left out.
                spread = left_out[node] * (1 - left_out[node])
                largest, total = max(largest, spread), total + spread
        estimate = _LEAST + _GROWTH * growth + _BP * from_bp + _REPAIR * repair + _WHOLE * largest / (1 + total)
        estimates[cluster] = min(estimate, 1.0)
