"""Before giving up on exact: drop the pairs that matter least, split again, and plan again.

The rule: for each of a few ever larger errors, drop the least likely pairs whose probabilities sum to less than that,
until the sweep is affordable. A pair's weight bounds its probability, and its balanced share estimates it.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Flags
from assocd.core.budget import Budget
from assocd.core.deadline import LAYING_OUT
from assocd.core.problem import Problem
from assocd.graph.layout import Layout, any_required, lay_out_pruned
from assocd.graph.pruning import ROUNDING, PrunedProblem
from assocd.graph.pruning.by_share import drop_by_share, find_shares
from assocd.graph.pruning.by_weight import drop_by_weight
from assocd.solvers.exact.ordering import Allowance, Plan, is_too_dense, plan_sweeps
from assocd.solvers.protocol import SolverInput

_SLIGHT, _SLIGHT_SHARE, _LARGEST_SHARE = 1e-4, 0.02, 0.05  # the errors after rounding: one, and shares of the target
_MANY = 1 / 3  # of the pairs must be able to go, for a step that is costly or that loses more than a slight error
_SAMPLE = 100  # weights, by which to judge that
_SAVING = 120.0  # for `Allowance`


class Planned(NamedTuple):
    layout: Layout
    plan: Plan


def plan_with_pruning(given: SolverInput, allowance: Allowance, target: float) -> Planned:
    """The first of the ever smaller problems that is affordable, or else the last. A `target` of 0 keeps it exact."""
    slight, budget, pruned = min(_SLIGHT, _SLIGHT_SHARE * target), given.budget, None
    with budget.deadline.required(LAYING_OUT, then=2.5):
        if _is_ungated(given.problem, allowance):  # laying it out whole would take longer than all the rest
            pruned = _gate(given.problem, slight, budget)
        layout = lay_out_pruned(pruned, budget) if pruned else given.lay_out()
    planned = Planned(layout, plan_sweeps(layout.clusters, _sparing(allowance) if pruned else allowance, budget))
    if planned.plan.left and not budget.deadline.is_past():
        errors = [ROUNDING, slight, _LARGEST_SHARE * min(target, 0.05)] if target else [ROUNDING]
        planned = _prune_until_affordable(planned, errors, _sparing(allowance), budget)
    return planned


def _sparing(allowance: Allowance) -> Allowance:
    """A pruned problem may be planned several times, so each plan must be quick."""
    return allowance._replace(hasty=True, saving=_SAVING)


def _gate(problem: Problem, slight: float, budget: Budget) -> PrunedProblem | None:
    """Without its lightest pairs, if it has any to spare."""
    pruned = whole = PrunedProblem.whole(problem, budget)
    for error, least in (ROUNDING, 0.0), (slight, _MANY):
        if error:
            pruned = drop_by_weight(pruned, error, np.ones(pruned.kept.size, np.bool_), least, budget) or pruned
    return None if pruned is whole else pruned


def _prune_until_affordable(planned: Planned, errors: list[float], allowance: Allowance, budget: Budget) -> Planned:
    pruned, shares, (lightest, light_part) = planned.layout.pruned, None, _lightness(planned)
    with budget.deadline.attempt(time_shares.PRUNING):
        for error in errors:
            least = _MANY * (error > _SLIGHT)
            for by_share in (False, True):
                if error <= (light_part if by_share or least else lightest):
                    continue
                pruned = pruned or PrunedProblem.whole(planned.layout.problem, budget)
                if not by_share:
                    smaller = drop_by_weight(pruned, error, _candidates(planned), least, budget)
                elif shares := shares or find_shares(pruned, planned.layout, planned.plan.unaffordable(), budget):
                    smaller = drop_by_share(pruned, shares, error, _candidates(planned), least, budget)
                else:
                    continue
                if smaller:
                    layout, pruned = lay_out_pruned(smaller, budget), smaller
                    planned = Planned(layout, plan_sweeps(layout.clusters, allowance, budget))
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


def _candidates(planned: Planned) -> Flags:
    """The pairs that may be dropped. Clusters that are affordable already lose nothing."""
    layout, plan = planned
    if layout.clusters.size == 1:  # which is not affordable; this saves sorting its pairs from the rest
        return np.ones(layout.problem.weights.size, np.bool_)
    flags = np.zeros(layout.problem.weights.size, np.bool_)
    flags[layout.clusters.pair_sources] = (plan.figures["cell_bytes"] == 0).repeat(layout.clusters.pair_counts())
    return flags
