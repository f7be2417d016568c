"""`fractional_bp`: the solution, in marginals, of p_ij (1 - p_ij)^g = w_ij miss_i clutter_j. g is `bethe_fraction`.

At g = 1 that is BP's fixed point, and at g = 0 matrix scaling. Below 1 the answer is less confident than BP's, and is
not exact even for one pair.

Each slot holds the odds of its pair against leaving its node out. A node with total odds Z, of which R are not on a
given pair, sends w / (R^g Z^(1 - g)) along that pair.

`converged` says only that this iteration settled: its last step would have certified `tolerance` for BP, or was lost in
rounding. It is not accelerated, so high weights can use up `max_iterations`.
"""

import math

import numpy as np

from assocd.core.arrays import Integers, Wides
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import (
    MEASUREMENTS,
    TRACKS,
    Beliefs,
    Clusters,
    degree,
    largest_degree,
    own_weight,
    pair_of,
    pair_range,
)
from assocd.graph.layout import Layout
from assocd.kernels.jit import kernel, leaf
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, divide, larger, log_of, multiply, smaller, wide_exp
from assocd.solvers.baselines._shares import sum_others, write_shares
from assocd.solvers.bp.contraction import ROUNDOFF, step_for
from assocd.solvers.protocol import on_whole_layout

_CLUSTER, _MESSAGE = 200, 50  # operations to set up a cluster, and to send one message


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    # Only the first update is certain. As for BP, max_iterations and the meter bound the rest.
    budget.afford(2 * _MESSAGE * clusters.weights.size, "fractional_bp", "send fewer pairs")
    _iterate(clusters, beliefs, options.bethe_fraction, options.tolerance, options.max_iterations, budget.meter)


@kernel
def _iterate(
    clusters: Clusters, beliefs: Beliefs, fraction: float, tolerance: float, max_updates: int, meter: Integers
) -> None:
    odds, others = np.empty(clusters.twins.size, np.complex128), np.empty(clusters.twins.size, np.complex128)
    for cluster in range(beliefs.figures.size):
        first, last = pair_range(clusters, cluster)
        if spend(meter, _CLUSTER + _MESSAGE * (last - first)):
            return
        largest_log = 0.0
        for pair in range(first, last):
            odds[pair] = clusters.weights[pair]
            largest_log = max(largest_log, abs(log_of(odds[pair])))

        # Settled means a step that would certify BP's tolerance, or one that is lost in rounding.
        rounding = ROUNDOFF * (64 + largest_degree(clusters, cluster) + 8 * min(largest_log, 1e5))
        max_weights = clusters.max_weights[TRACKS, cluster], clusters.max_weights[MEASUREMENTS, cluster]
        goal = max(rounding, step_for(tolerance, rounding, *max_weights))
        count, step = 0, math.inf
        while step > goal and count < max_updates:
            count += 1
            change = ONE
            for node in range(clusters.bounds[TRACKS, cluster], clusters.bounds[TRACKS, cluster + 1]):
                if spend(meter, _MESSAGE * degree(clusters, node)):
                    return
                _send(clusters, node, fraction, odds, others)
            for node in range(clusters.bounds[MEASUREMENTS, cluster], clusters.bounds[MEASUREMENTS, cluster + 1]):
                if spend(meter, _MESSAGE * degree(clusters, node)):
                    return
                change = larger(change, _send(clusters, node, fraction, odds, others))
            step = log_of(change)

        for side in (TRACKS, MEASUREMENTS):
            for node in range(clusters.bounds[side, cluster], clusters.bounds[side, cluster + 1]):
                write_shares(clusters, node, odds, beliefs)
        figures = beliefs.figures[cluster]
        figures["iterations"], figures["deviation"], figures["unsettled"] = count, math.nan, step > goal


@leaf
def _send(clusters: Clusters, node: int, fraction: float, odds: Wides, others: Wides) -> complex:
    """Update the `odds` at the far end of each of the node's pairs. `others` is working space.

    For a measurement, returns the largest ratio by which any of those odds changed. For a track, returns 1.
    """
    total = sum_others(clusters, node, own_weight(clusters, node, ONE), odds, others)
    change = ONE
    for slot in range(clusters.starts[node], clusters.starts[node + 1]):
        rest = others[slot]
        mean = multiply(rest, wide_exp((1 - fraction) * log_of(divide(total, rest))))
        sent, twin = divide(clusters.weights[pair_of(clusters, slot)], mean), clusters.twins[slot]
        if twin < slot:
            change = larger(change, divide(larger(sent, odds[twin]), smaller(sent, odds[twin])))
        odds[twin] = sent
    return change
