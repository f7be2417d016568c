"""Before giving up on exact: drop the pairs that matter least, split again, and plan again.

The rule: for each of a few ever larger errors, drop the least likely pairs whose probabilities sum to less than that,
until the sweep is affordable. A pair's weight bounds its probability, and its balanced share estimates it.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Flags
from assocd.core.budget import Budget
from assocd.core.deadline import LAYING_OUT
from assocd.core.problem import Problem
from assocd.graph.dropping import ROUNDING, Thinning
from assocd.graph.layout import Layout, any_required, lay_out
from assocd.solvers.exact.ordering import Allowance, Plan, is_too_dense, plan_sweeps

_SLIGHT, _SLIGHT_SHARE, _LARGEST_SHARE = 1e-4, 0.02, 0.05  # the errors after rounding: one, and shares of the target
_MANY = 1 / 3  # of the pairs must be able to go, for a step that is costly or that loses more than a slight error
_SAMPLE = 100  # weights, by which to judge that
_SAVING = 120.0  # for `Allowance`: a thinned problem may be planned several times


class Planned(NamedTuple):
    layout: Layout
    plan: Plan
    thinning: Thinning | None  # None if no pair was dropped


def plan_thinly(problem: Problem, allowance: Allowance, target: float, budget: Budget) -> Planned:
    """The first of the ever thinner problems that is affordable, or else the last. A `target` of 0 keeps it exact."""
    slight, thinning = min(_SLIGHT, _SLIGHT_SHARE * target), None
    with budget.deadline.required(LAYING_OUT, then=2.5):
        if _is_ungated(problem, allowance):  # laying it out whole would take longer than all the rest
            thinning = Thinning(problem, budget)
            thinning = thinning.by_weight(ROUNDING, None) or thinning
            thinning = (thinning.by_weight(slight, None, _MANY) if slight else None) or thinning
            allowance = allowance._replace(hasty=True, saving=_SAVING) if thinning.problem is not problem else allowance
        layout = lay_out(thinning.problem if thinning else problem, budget)
    planned = Planned(layout, plan_sweeps(layout.clusters, allowance, budget), thinning)
    if planned.plan.left and not budget.deadline.is_past():
        errors = [ROUNDING, slight, _LARGEST_SHARE * min(target, 0.05)] if target else [ROUNDING]
        planned = _thin(planned, errors, allowance._replace(hasty=True, saving=_SAVING), budget)
    return planned if not planned.thinning or planned.layout.problem is not problem else Planned(*planned[:2], None)


def _thin(planned: Planned, errors: list[float], allowance: Allowance, budget: Budget) -> Planned:
    thinning, (lightest, light_part) = planned.thinning, _lightness(planned)
    with budget.deadline.attempt(0.7):
        for error in errors:
            least = _MANY * (error > _SLIGHT)
            for by_share in (False, True):
                if error <= (light_part if by_share or least else lightest):
                    continue
                thinning = thinning or Thinning(planned.layout.problem, budget)
                if not by_share:
                    thinner = thinning.by_weight(error, _open_pairs(planned), least)
                elif thinning.find_shares(planned.layout.clusters, planned.plan.unaffordable()):
                    thinner = thinning.by_share(error, _open_pairs(planned), least)
                else:
                    continue
                if thinner:
                    layout, thinning = lay_out(thinner.problem, budget), thinner
                    planned = Planned(layout, plan_sweeps(layout.clusters, allowance, budget), thinning)
                    if not planned.plan.left:
                        return planned
                    lightest, light_part = _lightness(planned)
    return planned


def _is_ungated(problem: Problem, allowance: Allowance) -> bool:
    """Whether it is too dense for any sweep."""
    pairs, nodes = problem.weights.size, problem.miss_weights.size + problem.clutter_weights.size
    # Weights of 0 can make most pairs impossible.
    if pairs < 16 * nodes or any_required(problem.miss_weights, problem.clutter_weights, problem.log_scale):
        return False
    positive = int(np.count_nonzero(problem.weights > (-math.inf if problem.log_scale else 0.0)))
    return is_too_dense(positive, nodes, allowance.cluster + allowance.pair * positive)


def _lightness(planned: Planned) -> tuple[float, float]:
    """Of the clusters that are not affordable: the least weight, and about the least that many shares can sum to."""
    clusters, plan = planned.layout.clusters, planned.plan
    weights, heaviest = clusters.weights, clusters.max_weights
    if plan.left < clusters.size:
        is_open = plan.figures["cell_bytes"] == 0
        weights, heaviest = weights[is_open.repeat(clusters.pair_counts())], heaviest[:, is_open]
    if np.count_nonzero(weights.imag):
        return 0.0, 0.0
    stride = weights.size // _SAMPLE | 1
    light = sorted(weights.real[::stride].tolist())[: int(_MANY * weights.size / stride) + 1]
    return float(weights.real.min()), stride * sum(light) / (1 + float(heaviest.max()))


def _open_pairs(planned: Planned) -> Flags | None:
    """Clusters that are affordable already lose nothing."""
    layout, plan, _ = planned
    if plan.left == layout.clusters.size == 1:
        return None
    flags = np.zeros(layout.problem.weights.size, np.bool_)
    flags[layout.clusters.pair_sources] = (plan.figures["cell_bytes"] == 0).repeat(layout.clusters.pair_counts())
    return flags
