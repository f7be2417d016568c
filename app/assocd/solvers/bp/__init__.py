"""`bp`: the belief propagation of Williams and Lau (2014), compiled and accelerated.

It has the same fixed point as `bp_plain`, the method as published, and likewise stops once its beliefs are proven to be
within `tolerance` of that point.

- `messages` has the update, and `slices` the memory layout in which it treats eight tracks or measurements at once.
- `anderson` searches for the fixed point, by plain updates and then by Anderson acceleration.
- `contraction` has the first proof of convergence, or *certificate*.
- `propagation` runs all this on each cluster, and has the second certificate.
"""

import numpy as np

from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.layout import Layout
from assocd.solvers.bp.propagation import propagate
from assocd.solvers.protocol import on_whole_layout

_NOT_KEPT = np.empty(0)  # in place of the scaled weights, which only `auto` needs


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    propagate(layout.clusters, options, budget, layout.beliefs, _NOT_KEPT)
