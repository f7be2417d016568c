"""`baa`: the approximation of Bakhtiar, Alavi and Amoozegar, in which the other tracks ignore one another.

p_ij is proportional to w_ij times the product, over the other tracks s, of (1 + the sum of w_sl over l other than j).
The miss is proportional to the same product with no measurement left out. That is exact for two tracks. The code
divides all of a track's options by its miss, so each factor is the share of track s's weight that is not on j.

Each track is treated alone, so a measurement's pairs can sum past 1: see `write_by_track`.
"""

import numpy as np

from assocd.core.arrays import Integers
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import MEASUREMENTS, Beliefs, Clusters, degree, own_weight
from assocd.graph.layout import Layout
from assocd.kernels.jit import kernel
from assocd.kernels.meter import spend
from assocd.kernels.wide import ONE, divide, multiply
from assocd.solvers.baselines._shares import refuse_required, sum_others, write_by_track
from assocd.solvers.protocol import on_whole_layout

# Operations for a pair in each of the four passes.
_PASS = 12


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    clusters, beliefs = layout.clusters, layout.beliefs
    # A miss weight may be 0. A clutter weight may not, since nothing in the method forces a measurement to be used.
    refuse_required(clusters, "baa", int(clusters.bounds[MEASUREMENTS, 0]))
    budget.afford(4 * _PASS * clusters.weights.size, "baa", "send fewer pairs")
    _approximate(clusters, beliefs, budget.meter)


@kernel
def _approximate(clusters: Clusters, beliefs: Beliefs, meter: Integers) -> None:
    weights, starts, twins = clusters.weights, clusters.starts, clusters.twins
    tracks, nodes = clusters.bounds[MEASUREMENTS, 0], clusters.optional.size
    elsewhere = np.empty(weights.size, np.complex128)
    for track in range(tracks):
        if spend(meter, _PASS * degree(clusters, track)):
            return
        total = sum_others(clusters, track, own_weight(clusters, track, ONE), weights, elsewhere)
        for pair in range(starts[track], starts[track + 1]):
            elsewhere[pair] = divide(elsewhere[pair], total)

    values = np.empty(weights.size, np.complex128)
    for measurement in range(tracks, nodes):
        if spend(meter, _PASS * degree(clusters, measurement)):
            return
        product = ONE
        for slot in range(starts[measurement], starts[measurement + 1]):
            product = multiply(product, elsewhere[twins[slot]])
        # No share is 0, as each track has a second option, and wide numbers do not underflow: division is safe.
        for slot in range(starts[measurement], starts[measurement + 1]):
            pair = twins[slot]
            values[pair] = multiply(weights[pair], divide(product, elsewhere[pair]))
    write_by_track(clusters, values, beliefs, meter)
