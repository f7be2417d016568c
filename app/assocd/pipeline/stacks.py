"""Small problems of a batch, planned and swept as one. Each gets the answer that it would get alone, to the byte."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from assocd.core import time_shares
from assocd.core.budget import Budget
from assocd.core.errors import AssocdError
from assocd.core.options import read_options
from assocd.graph.clusters import EXACT, TRACKS
from assocd.graph.layout import lay_out
from assocd.graph.splitting import block_log_scales
from assocd.inputs.batches import read_stack
from assocd.inputs.reading import Fields
from assocd.inputs.weights import read_scale
from assocd.pipeline.pairs import collect
from assocd.solvers.auto.stages import sweep_allowance
from assocd.solvers.exact.ordering import plan_sweeps
from assocd.solvers.exact.sweep import sweep_in_time

_LIMITS = "max_tracks", "max_measurements", "max_pairs"
_READING = 200_000  # operations to read one stack


def solve_stack(requests: Sequence[Fields], budget: Budget, began: int) -> Iterator[tuple[int, dict[str, Any]]]:
    """Solve requests that have the same `stack_key` as the blocks of one problem, by the first sweep of `auto`.

    Yields the index in `requests`, and the result's fields, of each problem that this solves. The caller solves the
    others one by one: those with a cluster too costly to sweep, those for which the time ran out, and all of them if
    any has a fault. A time limit counts from the clock's reading `began`.
    """
    try:
        options, scale = read_options(requests[0], budget.limits), read_scale(requests[0])
    except AssocdError:
        return
    budget.limit_time(options.time_limit_ms, began)
    deadline = budget.deadline
    budget.spend(_READING)
    if deadline.is_past() or (stack := read_stack(requests, scale)) is None:
        return
    problem, ends, entries = stack
    counts = np.diff([ends[0], ends[1], entries.searchsorted(ends[2])])
    if any(count > budget.left(limit) for limit, count in zip(_LIMITS, counts.sum(axis=1))):
        return

    layout = lay_out(problem, budget)
    clusters, beliefs = layout.clusters, layout.beliefs
    plan = plan_sweeps(clusters, sweep_allowance(options.effort, budget), budget)
    blocks = ends[0].searchsorted(clusters.node_sources[clusters.bounds[TRACKS, :-1]], "right") - 1
    solved = np.bincount(blocks[plan.unaffordable()], minlength=len(requests)) == 0
    plan.figures["cell_bytes"] *= solved[blocks]
    reached, plan = deadline.reached, plan._replace(operations=plan.figures["cost"][solved[blocks]].sum())
    with deadline.portion(time_shares.STACKED_SWEEP):
        if not sweep_in_time(clusters, plan, budget, beliefs):
            solved[blocks[beliefs.figures["stage"] != EXACT]] = False
    budget.check()
    solved[blocks[beliefs.not_finite(clusters)]] = False  # solved alone, these will go through `check_finite`
    for limit, count in zip(_LIMITS, (counts @ solved).tolist()):
        budget.claim(limit, count, "problems")

    swept = layout._replace(beliefs=beliefs._replace(figures=beliefs.figures[solved[blocks]]))
    pairs, whole = collect(swept, options)
    marginals, miss, clutter = np.zeros(ends[2, -1]), whole.miss_probabilities, whole.clutter_probabilities
    marginals[entries], whole.marginals, whole.target_met = pairs, marginals, True
    whole.time_limit_reached = reached
    common = {name: value for name, value in vars(whole).items() if value is not None}
    logs = np.bincount(blocks, beliefs.figures["log_partition"], len(requests)) + block_log_scales(problem, ends)
    sizes, (tracks, measurements, firsts) = np.bincount(blocks, minlength=len(requests)).tolist(), ends.tolist()
    for block, log in zip(np.flatnonzero(solved).tolist(), logs[solved].tolist()):
        if deadline.is_past():
            return
        low, high, fields = tracks[block], tracks[block + 1], common.copy()
        fields["marginals"] = marginals[firsts[block] : firsts[block + 1]].reshape(high - low, -1)
        fields["miss_probabilities"] = miss[low:high]
        fields["clutter_probabilities"] = clutter[measurements[block] : measurements[block + 1]]
        fields["log_partition"], fields["cluster_counts"] = log, {"exact": sizes[block]} if sizes[block] else {}
        yield block, fields
