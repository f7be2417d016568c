"""The first stage of `auto`, and the only stage of `exact`: the exact sweep."""

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats
from assocd.core.deadline import IN_TIME
from assocd.solvers import exact
from assocd.solvers.hypotheses.progress import Progress
from assocd.solvers.hypotheses.route import plain_route
from assocd.solvers.hypotheses.sweep import Caps, Output, sweep_lists
from assocd.solvers.ladder import Work

_SHARE_OF_LIMIT = 0.25  # of a problem's part of `max_operations`: the most that the first sweep of `auto` may spend
_SWEEP = "sweep of lists"  # the name under which the clock learns the speed of this work


def sweep_all(state: Progress, work: Work) -> float:
    """Sweep every cluster, within `effort` times `exact.ALLOWANCE` operations each. A lack of time is an error."""
    clusters, lists, chosen, budget = state.clusters, state.lists, state.unswept, state.budget
    route = plain_route(clusters, lists, chosen, state.order, budget)
    caps = Caps(allowances=work.each * exact.ALLOWANCE, total=budget.left("max_operations"))
    with budget.deadline.required("an exact answer", IN_TIME):
        swept = sweep_lists(clusters, lists, route, chosen, caps, Output(state.swept_probabilities), budget)
    budget.check()
    if not np.isnan(swept["log_partition"]).any():
        budget.afford(min(swept["operations"].sum(), caps.total), "exact", 'use method "auto"')
    _set_solved_aside(state, swept["log_partition"])
    return 0.0


def sweep_cheap(state: Progress, work: Work) -> float:
    """Sweep the clusters that fit their allowance and the time, and give up early on the others.

    For a finer target than the default, the allowance grows as the cost of sampling would, by the square of the
    accuracy, up to `exact.ALLOWANCE`.
    """
    clusters, lists, chosen, budget = state.clusters, state.lists, state.unswept, state.budget
    route = plain_route(clusters, lists, chosen, state.order, budget)
    allowances = state.allowances(work.each)
    allowances = np.maximum(allowances, np.minimum(state.options.finer * allowances, exact.ALLOWANCE))
    # This is more than there is time for, since a hasty sweep that fails has seldom spent a third of its allowance.
    room = budget.deadline.room(_SWEEP, time_shares.HYPOTHESIS_SWEEP_PLANNED)
    total = _SHARE_OF_LIMIT * budget.limits.max_operations / budget.problems
    caps = Caps(allowances=np.minimum(allowances, room), total=total, hasty=True)
    with budget.deadline.attempt(time_shares.HYPOTHESIS_SWEEP_CUT_OFF, _SWEEP) as attempt:
        swept = sweep_lists(clusters, lists, route, chosen, caps, Output(state.swept_probabilities), budget)
        attempt.operations = swept["operations"].sum()
    budget.check()
    if np.isnan(swept["log_partition"][allowances > room]).any():
        budget.deadline.reached = True
    _set_solved_aside(state, swept["log_partition"])
    return 0.0


def _set_solved_aside(state: Progress, log_partitions: Floats) -> None:
    """Record the sweep's `log_partitions` (K,), and keep as unswept only the clusters where they are NaN."""
    state.log_partitions[:] = log_partitions
    state.places = places = np.flatnonzero(np.isnan(log_partitions))
    state.unswept, state.track_counts = state.unswept[places], state.track_counts[places]
    state.estimates = state.estimates[places]
