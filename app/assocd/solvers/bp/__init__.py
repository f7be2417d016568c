"""`bp`: belief propagation (Williams and Lau, 2014) on edges, with a proven bound on its deviation."""

import numpy as np

from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.layout import Layout
from assocd.solvers.bp.propagation import propagate
from assocd.solvers.protocol import on_whole_layout

_NOT_KEPT = np.empty(0)


@on_whole_layout
def solve(layout: Layout, options: Options, budget: Budget) -> None:
    propagate(layout.clusters, options, budget, layout.beliefs, _NOT_KEPT)
