"""Plan the exact sweep and, where it is too costly, drop the pairs that matter least, split again, and plan again.

For each of up to three errors in turn, the least likely pairs whose probabilities sum to less than that error are
dropped, until the sweep is affordable:

    1. An error that is lost in rounding, by proof. The answer is still exact. The method `exact` allows only this.
    2. 1e-4, or a fiftieth of the target if that is less. The answer has an `error_bound` where one is proven.
    3. 0.0025, or a twentieth of the target if that is less, with a bound likewise.

At each error, pairs are dropped first by their weights, which bound their probabilities, and then by their balanced
shares, which estimate them. Shares, and the third error, are tried only where a third of the pairs might go.

`assocd.graph.pruning` does the dropping. In the answer it gives each dropped pair a small value of about the right
size.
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

_SLIGHT, _SLIGHT_SHARE = 1e-4, 0.02  # the second error is min(_SLIGHT, _SLIGHT_SHARE * target)
_LARGEST_SHARE, _LOOSEST_TARGET = 0.05, 0.05  # the third error is _LARGEST_SHARE * min(target, _LOOSEST_TARGET)
_MANY = 1 / 3  # the share of the pairs that must be able to go, for a step that is costly or loses over `_SLIGHT`
_SAMPLE = 100  # about so many weights are looked at to judge that
_SAVING = 120.0  # `Allowance.saving` for a pruned problem
_DENSE = 16  # pairs for each node, below which a problem is never pruned before it is laid out
_SOLVING = 2.5  # the time that a first answer is expected to take, as a multiple of the time that the layout took


class Planned(NamedTuple):
    """A layout, and the plan of its sweeps."""

    layout: Layout
    plan: Plan


def plan_with_pruning(given: SolverInput, allowance: Allowance, target: float) -> Planned:
    """Lay the problem out and plan its sweeps, dropping pairs until every cluster fits the `allowance`.

    Returns the first plan in which all fit, or else the last one tried. `target` is the target error. At 0, only pairs
    that are lost in rounding are dropped.
    """
    slight, budget, pruned = min(_SLIGHT, _SLIGHT_SHARE * target), given.budget, None
    with budget.deadline.required(LAYING_OUT, then=_SOLVING):
        if _is_ungated(given.problem, allowance):  # laying it out whole would take longer than all the rest
            pruned = _gate(given.problem, slight, budget)
        layout = lay_out_pruned(pruned, budget) if pruned else given.lay_out()
    planned = Planned(layout, plan_sweeps(layout.clusters, _sparing(allowance) if pruned else allowance, budget))
    if planned.plan.left and not budget.deadline.is_past():
        errors = [ROUNDING, slight, _LARGEST_SHARE * min(target, _LOOSEST_TARGET)] if target else [ROUNDING]
        planned = _prune_until_affordable(planned, errors, _sparing(allowance), budget)
    return planned


def _sparing(allowance: Allowance) -> Allowance:
    """Return the allowance with a shorter search for orders, since a pruned problem may be planned several times."""
    return allowance._replace(hasty=True, saving=_SAVING)


def _gate(problem: Problem, slight: float, budget: Budget) -> PrunedProblem | None:
    """Drop the lightest pairs of a problem that is too dense for any sweep. Returns None if none can go.

    Those that are lost in rounding go first. Those within the error `slight` follow, if they are a third of the rest.
    """
    pruned = whole = PrunedProblem.whole(problem, budget)
    for error, least in (ROUNDING, 0.0), (slight, _MANY):
        if error:
            pruned = drop_by_weight(pruned, error, np.ones(pruned.kept.size, np.bool_), least, budget) or pruned
    return None if pruned is whole else pruned


def _prune_until_affordable(planned: Planned, errors: list[float], allowance: Allowance, budget: Budget) -> Planned:
    """Drop pairs within each of the `errors` in turn, and plan again, until every cluster fits or the time is up."""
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
    """Whether the problem has so many pairs for each node that no sweep could fit, as a matrix without gates has."""
    pairs, nodes = problem.weights.size, problem.miss_weights.size + problem.clutter_weights.size
    # Miss or clutter weights of 0 can make most pairs impossible, so their number then says nothing.
    if pairs < _DENSE * nodes or any_required(problem.miss_weights, problem.clutter_weights, problem.log_scale):
        return False
    positive = int(np.count_nonzero(problem.weights > (-math.inf if problem.log_scale else 0.0)))
    return is_too_dense(positive, nodes, allowance.cluster + allowance.pair * positive)


def _lightness(planned: Planned) -> tuple[float, float]:
    """Return two errors below which pruning the unaffordable clusters is not worth trying.

    The first is their least weight. The second is a low guess at the sum of the shares of their lightest third of
    pairs. Both are 0 if any weight needs a wide number's exponent.
    """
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
    """Flag the problem's pairs that may be dropped: those of the clusters that are not yet affordable."""
    layout, plan = planned
    if layout.clusters.size == 1:  # that one is the unaffordable cluster, so any pair may go
        return np.ones(layout.problem.weights.size, np.bool_)
    flags = np.zeros(layout.problem.weights.size, np.bool_)
    flags[layout.clusters.pair_sources] = (plan.figures["cell_bytes"] == 0).repeat(layout.clusters.pair_counts())
    return flags
