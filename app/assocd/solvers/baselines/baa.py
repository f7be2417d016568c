"""`baa`: the approximation of Bakhtiar, Alavi and Amoozegar, in which the other tracks ignore one another.

p(i, j) is proportional to w_ij times the product, over the other tracks, of the share of their weight that is not on
measurement j. That is exact for two tracks.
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
    # A track's own weight may be 0. Nothing in the method could make a measurement be used.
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
