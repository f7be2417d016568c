"""The method `exact`: a junction tree along a path for every cluster, or a refusal before any table is allocated.

`ordering` chooses the path and predicts its cost, and `sweep` follows it with the operations of `tables`. If a cluster
would pass its allowance or the limit on memory, `planning` drops the pairs that provably cannot matter and splits it
again. If that is not enough, the answer is `too_costly`.
"""

import math

from assocd.core.budget import Budget
from assocd.core.deadline import IN_TIME, too_late
from assocd.core.errors import TooCostlyError
from assocd.core.options import Options
from assocd.graph.clusters import Clusters
from assocd.graph.layout import Layout
from assocd.solvers.exact.ordering import MAX_WIDTH, Allowance, needs_wide, plan_sweeps
from assocd.solvers.exact.planning import plan_with_pruning
from assocd.solvers.exact.sweep import sweep_affordable, work_of
from assocd.solvers.protocol import SolverInput

# The operations that one cluster may take at effort 1. A dense 20 x 20 takes 4.4e8.
ALLOWANCE = 1e9
_HINT = 'use method "auto", or prune_below'


def solve(given: SolverInput) -> Layout:
    options, budget, deadline = given.options, given.budget, given.budget.deadline
    layout, plan = plan_with_pruning(given, Allowance(ALLOWANCE * options.effort, 0.0, math.inf), 0.0)
    if plan.left and not deadline.reached:
        refusal = _refusal(layout.clusters, options, budget)
        if not deadline.reached:
            raise refusal
    budget.afford(plan.operations, "exact", _HINT)
    # Refused at once only if it would take twice the time, since the prediction may be wrong.
    if plan.left or deadline.fit(work_of(plan), plan.operations / 2) < plan.operations / 2:
        raise too_late(options.time_limit_ms or 0, "an exact answer", IN_TIME)
    with deadline.required("an exact answer", IN_TIME):
        sweep_affordable(layout.clusters, plan, budget, layout.beliefs)
    return layout


def _refusal(clusters: Clusters, options: Options, budget: Budget) -> TooCostlyError:
    """Make the error that names a cluster which is too costly, and says what it needs: width, memory or effort."""
    plan = plan_sweeps(clusters, Allowance(math.inf, 0.0, math.inf), budget)
    cluster = int(plan.figures["cost"].argmax())
    cost = plan.figures[cluster]["cost"]
    if cost == math.inf:
        need = f"tables of more than 2^{MAX_WIDTH} entries; {_HINT}"
    elif plan.left:
        cluster = int(plan.unaffordable()[0])
        planned = plan.figures[cluster]
        size = planned["cells"] * (16 if needs_wide(clusters.max_weights, cluster, planned["width"]) else 8)
        limit = f"{budget.limits.max_table_bytes / 2**20:,.0f} MiB (ASSOCD_MAX_TABLE_BYTES)"
        need = f"{size / 2**20:,.0f} MiB of tables, and the limit is {limit}; {_HINT}"
    else:
        allowed = f"effort {options.effort:g} allows {ALLOWANCE * options.effort:.2g}"
        need = f"{cost:.2g} operations, and {allowed}; set effort to {math.ceil(cost / ALLOWANCE)}, {_HINT}"
    tracks, measurements = clusters.bounds[:, cluster + 1] - clusters.bounds[:, cluster]
    first = clusters.node_sources[clusters.bounds[0, cluster]]
    return TooCostlyError.at(
        "/method", f"the cluster of track {first} ({tracks:,} tracks, {measurements:,} measurements) needs {need}"
    )
