"""`lmipda`: linear multitarget IPDA (Musicki and La Scala), which counts the other tracks as extra clutter.

Each track i does single-track PDA on the weights

    w_ij / (1 + the sum of q_sj P_sj / (1 - P_sj) over the other tracks s)

P_sj = Pd w_sj / sum_l w_sl is the prior probability that track s claims measurement j, and q_sj = w_sj (1 - Pd) / Pd.
Pd is `lmipda_detection_probability`, which is required unless the problem gives its own, as `gaussian` and a
sensor do. The code is tested against this formula, which has not been checked against Musicki and La Scala's article.

A term of the sum is computed as w_sj d / (d + the track's other weights), with d = (1 - Pd) w_sj. That form subtracts
no weights, and has a limit at Pd 0 and at Pd 1.

Each track is treated alone, so a measurement's pairs can sum past 1: see `write_by_track`.
"""

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.options import Options
from assocd.graph.clusters import MEASUREMENTS, Beliefs, Clusters, degree
from assocd.graph.layout import Layout
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, ZERO, add, divide, multiply, widen
from assocd.solvers.baselines._shares import refuse_required, sum_others, write_by_track
from assocd.solvers.protocol import on_whole_layout

# Operations for a pair in each of the four passes.
_PASS = 15


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    given = options.lmipda_detection_probability
    if given is None:
        raise InvalidProblemError.at(
            "/lmipda_detection_probability",
            "is required by method lmipda unless gaussian or a sensor gives it; give the sensor's Pd",
        )
    refuse_required(clusters, "lmipda")
    budget.afford(4 * _PASS * clusters.weights.size, "lmipda", "send fewer pairs")
    tracks = clusters.node_sources[: clusters.bounds[MEASUREMENTS, 0]]
    detection = np.asarray(given, np.float64)[tracks] if np.ndim(given) else np.full(tracks.size, float(given))
    _approximate(clusters, detection, beliefs, budget.meter)


@kernel
def _approximate(clusters: Clusters, detection: Floats, beliefs: Beliefs, meter: Integers) -> None:
    """Fill in `beliefs`. `detection` is each track node's Pd."""
    weights, starts, twins = clusters.weights, clusters.starts, clusters.twins
    tracks, nodes = detection.size, clusters.optional.size
    values, others = np.empty(twins.size, np.complex128), np.empty(twins.size, np.complex128)
    for track in range(tracks):
        if spend(meter, _PASS * degree(clusters, track)):
            return
        sum_others(clusters, track, ZERO, weights, others)
        undetected = widen(1 - detection[track])
        for pair in range(starts[track], starts[track + 1]):
            claim = weights[pair]
            if degree(clusters, track) > 1:
                discounted = multiply(undetected, claim)
                claim = multiply(claim, divide(discounted, add(discounted, others[pair])))
            values[twins[pair]] = claim

    for measurement in range(tracks, nodes):
        if spend(meter, _PASS * degree(clusters, measurement)):
            return
        sum_others(clusters, measurement, ONE, values, others)
        for slot in range(starts[measurement], starts[measurement + 1]):
            values[twins[slot]] = divide(weights[twins[slot]], others[slot])
    write_by_track(clusters, values, beliefs, meter)
