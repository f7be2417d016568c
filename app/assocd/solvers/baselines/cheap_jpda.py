"""`cheap_jpda`: Fitzgerald's formula, p = w / (the track's sum + the measurement's sum - w + 1), on normalised weights.

The 1 is his bias for clutter. The miss and the clutter probabilities are what is left.
"""

import numpy as np

from assocd.core.budget import Budget, Cost
from assocd.core.options import Options
from assocd.graph.layout import Layout
from assocd.solvers.baselines._grouping import groupings
from assocd.solvers.baselines._shares import refuse_required
from assocd.solvers.protocol import on_whole_layout

_COST = Cost(200_000, 200)


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    refuse_required(clusters, "cheap_jpda")
    if not clusters.size:
        return
    budget.pay(_COST, clusters.weights.size)
    logs, (tracks, measurements) = clusters.log_weights(), groupings(clusters, budget)
    # Both sums of the others hold the 1. Taking it from one of them can lose only what is tiny beside 1.
    by_track, by_measurement = tracks.log_sum_of_others(logs), measurements.log_sum_of_others(logs)
    top = np.maximum(logs, np.maximum(by_track, by_measurement))
    own, *others = (np.exp(each - top) for each in (logs, by_track, by_measurement))
    beliefs.pairs[:] = own / (own + sum(others) - np.exp(-top))
    beliefs.left_out[:] = np.maximum(1 - clusters.node_sums(beliefs.pairs), 0)
