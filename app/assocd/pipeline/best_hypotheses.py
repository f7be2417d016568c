"""The answer's `best_assignments`, for a problem of hypotheses. `solvers.hypotheses.ranking` does the search."""

import math
from itertools import pairwise

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget, Cost
from assocd.core.deadline import RANKING
from assocd.core.options import Options
from assocd.core.problem import HypothesisProblem
from assocd.core.result import Assignment, Result
from assocd.graph.groups import log_sums, owners_of
from assocd.graph.hypotheses import lay_out_hypotheses
from assocd.solvers.hypotheses.ranking import rank_events

_ENTRIES_A_SET = 5  # what one track's list of measurements counts against `max_assignment_entries`, for its memory
_PADDING = Cost(200_000, 30)  # by the number of hypotheses and of their measurements
_AN_EVENT = Cost(50_000, 300)  # of writing one event, by the number of tracks
_MEASUREMENT = 10  # further operations in writing an event, for each measurement


def claim_events(problem: HypothesisProblem, wanted: int, budget: Budget) -> None:
    """Count the size of `wanted` events against `max_assignment_entries`, or refuse them."""
    held = min(problem.clutter_weights.size, problem.members.size)
    entries = wanted * (_ENTRIES_A_SET * problem.track_count + held)
    if entries + max(problem.track_count, 1) * problem.sensor_count > budget.limits.max_assignment_entries:
        raise budget.past_limit("max_assignment_entries", "best_assignments")  # the sensors count against it too
    budget.claim("max_assignment_entries", entries, "best_assignments")


def add_best_events(problem: HypothesisProblem, options: Options, budget: Budget, result: Result) -> None:
    """Fill in `result.best_assignments` and `result.best_assignments_proven`."""
    n, m, sizes = problem.track_count, problem.clutter_weights.size, np.diff(problem.starts)
    budget.pay(_PADDING, sizes.size + problem.members.size)
    empty = np.flatnonzero(sizes == 0)
    weights = _with_one_miss(problem) if problem.listed is None else problem.weights
    # Give each track a dummy measurement that its empty hypotheses hold, so that every track is in some cluster.
    padded = problem._replace(
        starts=np.concatenate([[0], np.cumsum(np.maximum(sizes, 1))]),
        members=np.insert(problem.members, problem.starts[empty], m + problem.tracks[empty]),
        weights=weights,
        clutter_weights=np.concatenate([problem.clutter_weights, np.zeros(n)]),
    )
    with budget.deadline.required(*RANKING):
        layout = lay_out_hypotheses(padded, budget, every=True)
    events, result.best_assignments_proven = rank_events(layout.clusters, layout.lists, options, budget)
    sources, live = np.empty(layout.lists.logs.size, np.int64), np.flatnonzero(layout.places >= 0)
    sources[layout.places[live]] = live

    result.best_assignments = []
    for event in events:
        if result.best_assignments and budget.deadline.is_past():
            break
        budget.spend(_AN_EVENT.of(n) + _MEASUREMENT * m)
        picks = np.empty(n, np.int64)
        picks[layout.clusters.node_sources[:n]] = sources[event]
        tracks, ends = owners_of(sizes[picks]), np.cumsum(sizes[picks])
        held = problem.members[np.arange(tracks.size) + (problem.starts[picks + 1] - ends)[tracks]]
        unused, highest = problem.clutter_weights.copy(), np.full(n, -1)
        unused[held] = 0
        np.maximum.at(highest, tracks, held)
        log_weight = float(weights[picks].sum() + unused.sum())
        probability = None if result.log_partition is None else math.exp(min(log_weight - result.log_partition, 0))
        flat, bounds = held[np.lexsort((held, tracks))].tolist(), [0, *ends.tolist()]
        sets = [flat[start:end] for start, end in pairwise(bounds)]
        listed = None if problem.listed is None else np.where(picks < problem.listed, picks, -1)
        result.best_assignments.append(Assignment(highest, log_weight, probability, sets, listed))
    result.best_assignments.sort(key=lambda each: -each.log_weight)  # which only rounding can have upset


def _with_one_miss(problem: HypothesisProblem) -> Floats:
    """The weights, with all of a track's empty hypotheses summed in one of them."""
    empty, weights = np.flatnonzero(np.diff(problem.starts) == 0), problem.weights.copy()
    tracks, firsts = np.unique(problem.tracks[empty], return_index=True)
    totals = log_sums(problem.tracks[empty], weights[empty], problem.track_count)
    weights[empty] = -math.inf
    weights[empty[firsts]] = totals[tracks]
    return weights
