"""The answer's `clusters` list."""

import math
from collections.abc import Sequence

import numpy as np

from assocd.core.budget import Budget, Cost
from assocd.core.options import Options
from assocd.core.result import Cluster
from assocd.graph.layout import Layout
from assocd.solvers.bp.contraction import iteration_bounds

ENTRY_COST = Cost(0, 8_000)  # by the number of clusters described


def describe(
    layout: Layout, stage_names: Sequence[str], lost: float | None, options: Options, budget: Budget
) -> list[Cluster]:
    """Make an entry for each cluster and each certain pair, in the order of their first tracks.

    `stage_names` gives the name to report for each value of a cluster's `stage`. `lost` is the estimated error from
    dropped pairs, or None if the method gives no estimates.
    """
    problem, positions, clusters, beliefs = layout[:4]
    certain = problem.tracks[positions], problem.measurements[positions]
    budget.pay(ENTRY_COST, clusters.size + certain[0].size)
    sources = clusters.node_sources.astype(np.int64)
    tracks, measurements = clusters.bounds
    bounds = iteration_bounds(clusters.max_weights, options.tolerance, budget.meter)
    rows = zip(beliefs.figures, np.vstack([clusters.max_weights, bounds]).T)
    described = [
        Cluster(track, other, "exact", 0, 0.0, error_estimate=lost)
        for track, other in zip(*(side[:, None] for side in certain))
    ]
    for index, (figures, row) in enumerate(rows):
        budget.check()
        track_weight, measurement_weight, closed_form, computable = row.tolist()
        described.append(
            Cluster(
                sources[tracks[index] : tracks[index + 1]],
                np.sort(sources[measurements[index] : measurements[index + 1]]),
                stage_names[figures["stage"]],
                int(figures["iterations"]),
                _finite(float(figures["deviation"])),
                _finite(track_weight),
                _finite(measurement_weight),
                int(closed_form) if closed_form < 2**63 else None,
                int(computable) if computable < 2**63 else None,
                None if lost is None else min(float(np.fmin(figures["estimate"], figures["error"])) + lost, 1.0),
            )
        )
    return sorted(described, key=lambda cluster: cluster.tracks[0]) if certain[0].size else described


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
