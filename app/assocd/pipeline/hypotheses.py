"""From a problem of hypotheses to a result.

A cluster is *simple* if none of its hypotheses holds more than one measurement, and goes to the solvers for pairs. Any
other is *joint*, and goes to `solvers.hypotheses`.
"""

import math
from copy import copy

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.core.errors import MAX_FAULTS, Fault, InfeasibleError, InvalidProblemError
from assocd.core.methods import ESTIMATING
from assocd.core.options import Options
from assocd.core.problem import HypothesisProblem, Problem
from assocd.core.result import Cluster, EdgeProbabilities, Result
from assocd.graph.clusters import TRACKS
from assocd.graph.groups import sums
from assocd.graph.hypotheses import HypothesisLayout, lay_out_hypotheses
from assocd.kernels.jit import kernel
from assocd.pipeline.best_hypotheses import add_best_events, claim_events
from assocd.pipeline.diagnostics import ENTRY_COST
from assocd.pipeline.pairs import solve_pairs
from assocd.solvers.hypotheses import solve_lists
from assocd.solvers.hypotheses.stages import Solution

_GATHERING = Cost(200_000, 10)  # by the number of hypotheses and of their measurements


def check_options(options: Options, form: str, otherwise: str = "") -> None:
    """Refuse options that suit only pairs. In the message, `form` names the problem and `otherwise` ends the advice."""
    if options.method not in ESTIMATING:
        raise InvalidProblemError.at(
            "/method", f"{options.method} cannot solve {form}; use one of {', '.join(ESTIMATING)}{otherwise}"
        )
    if options.prune_below:
        raise InvalidProblemError.at("/prune_below", f"is for pairs, and not for {form}; leave it out{otherwise}")


def solve_hypotheses(problem: HypothesisProblem, options: Options, budget: Budget) -> tuple[Floats, Result]:
    """The probability of each of the problem's hypotheses, and a result that holds everything else."""
    if options.best_assignments:
        claim_events(problem, options.best_assignments, budget)
    deadline = budget.deadline
    with deadline.required("sorting these hypotheses into clusters", then=1.5):
        layout = lay_out_hypotheses(problem, budget)
    _refuse_unserved(problem, layout)
    budget.pay(_GATHERING, problem.members.size + problem.tracks.size)
    chosen = np.flatnonzero(layout.is_joint)
    with deadline.portion(time_shares.MARGINALS_BEFORE_RANKING if options.best_assignments else 1):
        with deadline.portion(time_shares.SIMPLE_CLUSTERS if chosen.size else 1):
            probabilities, result = _solve_simple_clusters(problem, layout, options, budget)
        if chosen.size:
            solution = solve_lists(layout.clusters, layout.lists, chosen, problem.sensors, options, budget)
            probabilities += solution.probabilities
            _add_joint(result, layout, chosen, solution, options, budget)
    probabilities = _finish(problem, layout, probabilities, result)
    if options.best_assignments:
        add_best_events(problem, options, budget, result)
    return probabilities, result


def _refuse_unserved(problem: HypothesisProblem, layout: HypothesisLayout) -> None:
    """Raise `InfeasibleError` if a track, or a measurement that must be used, has no hypothesis of positive weight."""
    required = problem.clutter_weights == -math.inf
    required[layout.clusters.node_sources[layout.clusters.bounds[TRACKS, -1] :]] = False
    for kind, at_fault, fault in (
        (
            "track",
            layout.tops == -math.inf,
            "has no hypothesis of positive weight; give it a miss weight, or a lower detection probability",
        ),
        ("measurement", required, "must be used (clutter weight 0), but is in no hypothesis of positive weight"),
    ):
        if at_fault.any():
            faults = [Fault("", f"{kind} {index} {fault}") for index in np.flatnonzero(at_fault)[:MAX_FAULTS]]
            raise InfeasibleError(f"no joint event is possible: {faults[0].message}", faults)


def _solve_simple_clusters(
    problem: HypothesisProblem, layout: HypothesisLayout, options: Options, budget: Budget
) -> tuple[Floats, Result]:
    """Solve the simple clusters as one problem of pairs, in which a joint cluster's nodes have no pairs and weigh 1.

    Returns the probability of each hypothesis in `layout.lists`, which is 0 in the joint clusters, and the result.
    """
    clusters, lists, is_joint = layout.clusters, layout.lists, layout.is_joint
    tracks, measurements = np.diff(clusters.bounds)
    sources = clusters.node_sources[: tracks.sum()].astype(np.int64)
    owners, counts = sources.repeat(np.diff(lists.firsts)), np.diff(lists.firsts[clusters.bounds[TRACKS]])
    simple, sizes = (~is_joint).repeat(counts), np.diff(lists.starts)
    pairs, empties = np.flatnonzero(simple & (sizes == 1)), np.flatnonzero(simple & (sizes == 0))

    miss = np.zeros(problem.track_count)
    miss[sources[(~is_joint).repeat(tracks)]] = -math.inf
    miss[owners[empties]] = lists.logs[empties]
    clutter = np.where(problem.clutter_weights > -math.inf, 0.0, -math.inf)
    clutter[clusters.node_sources[sources.size :][is_joint.repeat(measurements)]] = 0
    partners = clusters.node_sources[lists.nodes[lists.starts[pairs]]].astype(np.int64)
    unranked = copy(options)
    unranked.best_assignments = 0
    solved, result = solve_pairs(
        Problem(owners[pairs], partners, lists.logs[pairs], miss, clutter, True), unranked, budget
    )

    probabilities = np.zeros(sizes.size)
    probabilities[pairs], probabilities[empties] = solved, result.miss_probabilities[owners[empties]]
    if result.log_partition is not None:
        result.log_partition += float(
            layout.tops.sum() + problem.clutter_weights[problem.clutter_weights > -math.inf].sum()
        )
    return probabilities, result


def _add_joint(
    result: Result, layout: HypothesisLayout, chosen: Integers, solution: Solution, options: Options, budget: Budget
) -> None:
    """Add the counts, error estimates and descriptions of the `chosen` joint clusters to `result`."""
    sampled = np.isnan(solution.log_partitions)
    for name, count in (("exact", int(np.sum(~sampled))), ("sampled", int(sampled.sum()))):
        if count:
            result.cluster_counts[name] = result.cluster_counts.get(name, 0) + count
    result.error_estimate = max(result.error_estimate or 0.0, float(solution.estimates.max()))
    result.target_met = result.error_estimate <= options.target_error
    if sampled.any():
        result.exact, result.error_bound, result.log_partition = False, None, None
    elif result.log_partition is not None:
        result.log_partition += float(solution.log_partitions.sum())
    if result.clusters is not None:
        budget.pay(ENTRY_COST, chosen.size)
        bounds, sources = layout.clusters.bounds, layout.clusters.node_sources.astype(np.int64)
        for cluster, was_sampled, estimate in zip(chosen.tolist(), sampled.tolist(), solution.estimates.tolist()):
            budget.check()
            tracks, measurements = (np.sort(sources[low:high]) for low, high in bounds[:, cluster : cluster + 2])
            method = "sampled" if was_sampled else "exact"
            result.clusters.append(Cluster(tracks, measurements, method, 0, 0.0, error_estimate=estimate))
        result.clusters.sort(key=lambda each: each.tracks[0])


def _finish(problem: HypothesisProblem, layout: HypothesisLayout, listed: Floats, result: Result) -> Floats:
    """Return the probabilities of the problem's own hypotheses, from `listed`, those of `layout.lists`.

    Also fills in their sums in `result`: the edges, and the miss, clutter and sensor miss probabilities.
    """
    n, empty = problem.track_count, problem.starts[1:] == problem.starts[:-1]
    probabilities = layout.shares * np.append(listed, 1.0)[layout.places]
    result.miss_probabilities = _sums(problem.tracks[empty], probabilities[empty], n)
    faint = (layout.places < 0) & ~empty
    probabilities[faint] *= result.miss_probabilities[problem.tracks[faint]]

    pairs, seen = np.zeros(layout.pairs[0].size), np.zeros((n, problem.sensor_count))
    sensors = np.empty(0, np.int64) if problem.sensors is None else problem.sensors
    _sum_members(
        problem.tracks, problem.starts, problem.members, layout.member_pairs, sensors, probabilities, pairs, seen
    )
    result.edges = EdgeProbabilities(*layout.pairs, np.minimum(pairs, 1.0))
    used = _sums(layout.pairs[1], pairs, problem.clutter_weights.size)
    result.clutter_probabilities = np.where(problem.clutter_weights > -math.inf, 1 - used, 0)
    if problem.sensors is not None:
        result.sensor_miss_probabilities = np.maximum(1 - seen, result.miss_probabilities[:, None])
    if not result.exact:
        result.log_partition = None
    return np.asarray(probabilities)


def _sums(groups: Integers, probabilities: Floats, count: int) -> Floats:
    return np.minimum(sums(groups, probabilities, count), 1.0)


@kernel
def _sum_members(
    tracks: Integers,
    starts: Integers,
    members: Integers,
    member_pairs: Integers,
    sensors: Integers,
    probabilities: Floats,
    pairs: Floats,
    seen: Floats,
) -> None:
    """Add each hypothesis's probability to its entries of `pairs`, and to `seen` once for each sensor that it uses.

    `tracks`, `starts`, `members` and `sensors` are the `HypothesisProblem`'s, with `sensors` empty in place of None.
    `member_pairs` gives each member's index in `pairs`. `seen` is (tracks, sensors).
    """
    latest = np.full(seen.shape[1] if tracks.size else 0, -1)
    for hypothesis, probability in enumerate(probabilities):
        for member in range(starts[hypothesis], starts[hypothesis + 1] if probability else 0):
            pairs[member_pairs[member]] += probability
            sensor = sensors[members[member]] if sensors.size else -1
            if sensor >= 0 and latest[sensor] != hypothesis:
                latest[sensor] = hypothesis
                seen[tracks[hypothesis], sensor] += probability
