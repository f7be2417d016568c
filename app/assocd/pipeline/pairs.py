"""From a problem to a result: prune, split into clusters, run the method, and gather the answer."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from itertools import chain, compress
from typing import Any

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats, Indices, Integers, Packed, Records
from assocd.core.budget import Budget, Cost
from assocd.core.deadline import LAYING_OUT, RANKING
from assocd.core.methods import ESTIMATING
from assocd.core.options import Options
from assocd.core.problem import Problem
from assocd.core.result import Assignment, Result
from assocd.graph.clusters import AS_ASKED, BP, EXACT, REFINED_BP, SAMPLED, Beliefs
from assocd.graph.layout import Layout, lay_out
from assocd.graph.pruning import ROUNDING, SLACK
from assocd.graph.pruning.threshold import prune_below, threshold_error
from assocd.graph.ranking import afford_ranking, rank
from assocd.kernels.jit import kernel, leaf
from assocd.pipeline.diagnostics import describe
from assocd.solvers.protocol import SolverInput, solver_for

_STAGES = "exact", "bp", "refined_bp", "sampled"  # the answer's names for EXACT, BP, REFINED_BP and SAMPLED
_DESCRIBING = "describing so many clusters", "raise it, or leave include_clusters out"
_FEW_CLUSTERS = 100  # so many are described even when the time is up
_PRUNING = Cost(0, 40)  # by the number of pairs
_AN_EVENT = Cost(20_000, 10)  # of writing one best assignment, by the number of tracks


def solve_pairs(given: Problem, options: Options, budget: Budget) -> tuple[Floats, Result]:
    """Return the probability of each of the problem's pairs, and a result that holds everything else.

    With `prune_below`, the best assignments are those of the pruned problem. Pairs that `auto` or `exact` drop by
    themselves can still occur in them.
    """
    deadline, problem, below, whole = budget.deadline, given, None, None
    if options.prune_below or options.best_assignments:
        with deadline.required(LAYING_OUT):
            budget.check(_PRUNING.of(given.weights.size))
            problem, below = prune_below(given, options.prune_below) if options.prune_below else (given, None)
            # The next best event may use a pair that matters to no marginal, so none is dropped.
            whole = lay_out(problem, budget) if options.best_assignments else None
    if whole is not None:
        budget.claim("max_assignment_entries", options.best_assignments * problem.miss_weights.size, "best_assignments")
        afford_ranking(whole.clusters, options.best_assignments, budget)
        with deadline.required(*RANKING):
            events = rank(whole, options.best_assignments, budget)
            events = chain([next(events)], events)
    with deadline.portion(time_shares.MARGINALS_BEFORE_RANKING if options.best_assignments > 1 else 1):
        layout = solver_for(options.method)(SolverInput(problem, options, budget, whole))
    budget.check()

    pairs, result = collect(layout, options)
    miss, clutter, lost = result.miss_probabilities, result.clutter_probabilities, 0.0
    if layout.pruned is not None:
        pairs, bound, lost = layout.pruned.restore(pairs, miss, clutter, result.exact)
        lost = _add_error(result, bound + SLACK, lost + SLACK) if bound > ROUNDING else 0.0
    if below is not None and below.size:
        off = 1.0 if result.error_bound is None else result.error_bound
        lost += _add_error(result, *threshold_error(given, below, miss, clutter, off))
    if result.error_estimate is not None:
        result.target_met = result.error_estimate <= options.target_error
    if options.include_clusters:
        with deadline.required(*_DESCRIBING) if layout.clusters.size > _FEW_CLUSTERS else nullcontext():
            names = options.method, *_STAGES
            result.clusters = describe(layout, names, lost if options.method in ESTIMATING else None, options, budget)
    if whole is not None:
        log_total = float(layout.beliefs.figures["log_partition"].sum()) + (layout.log_scale - whole.log_scale)
        result.best_assignments = _best_assignments(whole, events, log_total if result.exact else None, budget)
    return pairs, result


def collect(layout: Layout, options: Options) -> tuple[Floats, Result]:
    """Return a solved layout's pair probabilities, in the order of its problem, and a result with everything else."""
    problem, certain, clusters, beliefs, log_scale = layout[:5]
    pairs = np.zeros(problem.weights.size)
    miss, clutter = np.empty(problem.miss_weights.size), np.empty(problem.clutter_weights.size)
    iterations, deviation, error, estimate, log_partition, settled, stages = _gather(
        clusters.bounds, clusters.node_sources, clusters.pair_sources, beliefs[:], pairs, miss, clutter
    )
    counts = dict(compress(zip((options.method, *_STAGES), stages), stages))
    if certain.size:
        pairs[certain], miss[problem.tracks[certain]], clutter[problem.measurements[certain]] = 1, 0, 0
        counts["exact"] = counts.get("exact", 0) + certain.size
    return pairs, Result(
        miss_probabilities=miss,
        clutter_probabilities=clutter,
        exact=len(counts) == ("exact" in counts),
        error_estimate=estimate if options.method in ESTIMATING else None,
        iterations=iterations,
        converged=settled and not deviation > options.tolerance,
        deviation_bound=None if math.isnan(deviation) else deviation,
        error_bound=None if math.isnan(error) else error,
        log_partition=None if math.isnan(log_partition) else log_partition + log_scale,
        cluster_counts=counts,
    )


def _add_error(result: Result, bound: float, estimate: float) -> float:
    """Add the `bound` and the `estimate` of the error from dropped pairs to the result's own. Returns `estimate`."""
    result.exact = False
    if result.error_bound is not None:
        # A bound of 1 proves nothing, and beside a small estimate it would only alarm.
        result.error_bound = result.error_bound + bound if result.error_bound + bound < 1 else None
    if result.error_estimate is not None:
        result.error_estimate = min(result.error_estimate + estimate, 1.0)
    return estimate


def _best_assignments(
    layout: Layout, events: Iterator[tuple[Integers, float]], log_total: float | None, budget: Budget
) -> list[Assignment]:
    """Write out the first of `events`, and as many more as there is time for.

    `log_total` is the exact log partition function in the layout's normalised weights, if that is known.
    """
    problem = layout.problem

    def assignment(event: Integers, log_weight: float) -> Assignment:
        budget.pay(_AN_EVENT, problem.miss_weights.size)
        used = layout.pairs_of(event)
        measurements = np.full(problem.miss_weights.size, -1)
        measurements[problem.tracks[used]] = problem.measurements[used]
        probability = None if log_total is None else math.exp(min(log_weight - log_total, 0))
        return Assignment(measurements, log_weight + layout.log_scale, probability)

    found = [assignment(*next(events))]
    with budget.deadline.attempt():
        for each in events:
            found.append(assignment(*each))
    return found


@kernel
def _gather(
    bounds: Indices,
    node_sources: Indices,
    pair_sources: Indices,
    solved: Packed,
    pairs: Floats,
    miss: Floats,
    clutter: Floats,
) -> Any:
    """Copy the solved probabilities to `pairs`, `miss` and `clutter`, which are in the problem's own order.

    `bounds`, `node_sources` and `pair_sources` are those of the `Clusters`, and `solved` is their `Beliefs` as a plain
    tuple. A track or measurement that is in no cluster gets 1. Returns `_summarise` of the clusters' figures.
    """
    beliefs = Beliefs(*solved)
    for pair in range(beliefs.pairs.size):
        pairs[pair_sources[pair]] = _at_most_1(beliefs.pairs[pair])
    for side, own in enumerate((miss, clutter)):
        for index in range(own.size):
            own[index] = 1.0
        for node in range(bounds[side, 0], bounds[side, -1]):
            own[node_sources[node]] = _at_most_1(beliefs.left_out[node])
    return _summarise(beliefs.figures)


@leaf
def _at_most_1(probability: float) -> float:
    """Cap a probability that rounding took past 1. A value that is not finite stays, for the last check to find."""
    return 1.0 if 1 < probability < math.inf else probability


@leaf
def _summarise(figures: Records) -> Any:
    """Combine the clusters' figures into those of the answer.

    Returns the largest iterations, deviation, error bound and error estimate; the summed log partition function;
    whether every iteration settled; and the number of clusters at each stage.
    """
    iterations = 0
    deviation = error = estimate = log_partition = 0.0
    settled = True
    asked = exact = bp = refined = sampled = 0
    for cluster in range(figures.size):
        row = figures[cluster]
        iterations = max(iterations, row["iterations"])
        deviation, error = np.maximum(deviation, row["deviation"]), np.maximum(error, row["error"])  # these keep NaN
        estimate = np.maximum(estimate, np.fmin(row["estimate"], row["error"]))
        log_partition += row["log_partition"]
        settled &= not row["unsettled"]
        asked += row["stage"] == AS_ASKED
        exact += row["stage"] == EXACT
        bp += row["stage"] == BP
        refined += row["stage"] == REFINED_BP
        sampled += row["stage"] == SAMPLED
    return iterations, deviation, error, estimate, log_partition, settled, (asked, exact, bp, refined, sampled)
