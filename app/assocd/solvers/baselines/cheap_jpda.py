"""`cheap_jpda`: Fitzgerald's formula, p_ij = w_ij / (the track's sum + the measurement's sum - w_ij + 1).

The 1 is his bias for clutter. The NRL Tracker Component Library applies the formula to weights that are not divided by
the miss weight, with that weight in place of the 1. The two agree where all tracks have the same miss weight.

The miss and the clutter probabilities are what the pairs leave. With T for a track's sum plus 1, and c for the other
weights on a pair's measurement, the miss is 1 / T plus the sum of (w / T) c / (T + c) over the track's pairs. That form
keeps a tiny probability, which 1 minus the pairs would round to 0. Clutter is the same with the sides exchanged.
"""

import numpy as np

from assocd.core.budget import Budget, Cost
from assocd.core.options import Options
from assocd.graph.clusters import MEASUREMENTS
from assocd.graph.layout import Layout
from assocd.solvers.baselines._grouping import groupings
from assocd.solvers.baselines._shares import refuse_required
from assocd.solvers.protocol import on_whole_layout

_COST = Cost(200_000, 200)  # of the whole method, by the number of pairs


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    refuse_required(clusters, "cheap_jpda")
    if not clusters.size:
        return
    budget.pay(_COST, clusters.weights.size)
    logs, (tracks, measurements) = clusters.log_weights(), groupings(clusters, budget)
    # Both of these sums include the formula's 1, so it is subtracted once. That can lose only what is tiny beside 1.
    by_track, by_measurement = tracks.log_sum_of_others(logs), measurements.log_sum_of_others(logs)
    top = np.maximum(logs, np.maximum(by_track, by_measurement))
    own, *others = (np.exp(each - top) for each in (logs, by_track, by_measurement))
    one = np.exp(-top)
    total = own + sum(others) - one
    beliefs.pairs[:] = own / total
    count = clusters.bounds[MEASUREMENTS, 0]
    for side, nodes, rivals in zip((tracks, measurements), (slice(count), slice(count, None)), reversed(others)):
        shares, alone, _ = side.normalise(logs)
        beliefs.left_out[nodes] = alone + clusters.node_sums(shares * np.maximum(rivals - one, 0) / total)[nodes]
