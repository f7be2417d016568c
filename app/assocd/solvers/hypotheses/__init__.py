"""Clusters whose hypotheses hold several measurements: an exact sweep where its count allows, and else a sample.

Belief propagation has several fixed points here, and can be wholly wrong at any of them, so it is no fallback.
"""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import AssocdError, InfeasibleError, TooCostlyError
from assocd.core.options import Options
from assocd.graph.catalogue import Lists
from assocd.graph.clusters import TRACKS, Clusters
from assocd.solvers import exact
from assocd.solvers.exact.ordering import order_tracks
from assocd.solvers.hypotheses.sampling import Sampling
from assocd.solvers.hypotheses.sweep import sweep_lists
from assocd.solvers.hypotheses.walking import STEP
from assocd.solvers.sample.chains import CHAINS, least_steps, sampling_operations

# Operations of `auto` for one cluster at effort 1: a first sweep, a sample, and a second sweep if that falls short.
EXACT_ALLOWANCE, EXACT_ALLOWANCE_PER_HYPOTHESIS = 2e7, 200
SAMPLE_ALLOWANCE, SAMPLE_ALLOWANCE_PER_TRACK = 2e8, 1.5e7
SECOND_ALLOWANCE = 2e8
# With no patches to blend in, every track has the sample's whole noise. So a small cluster goes on past the default
# target, to this share of it.
POLISH_ALLOWANCE, _POLISH = 2e8, 0.7
_UNMIXED = 0.3  # chains that are this far apart say nothing of how far all of them are from the truth
_LOOSEN = (
    "let each track be missed (by miss_weights, or in multisensor a detection probability below 1), and give each "
    "measurement a positive clutter weight or density"
)


class Solution(NamedTuple):
    probabilities: Floats  # of the hypotheses of `Lists`
    log_partitions: Floats  # for each chosen cluster; NaN where it was sampled
    estimates: Floats


class _Run:
    def __init__(self, clusters: Clusters, lists: Lists, chosen: Integers, options: Options, budget: Budget) -> None:
        self.clusters, self.lists, self.chosen, self.options, self.budget = clusters, lists, chosen, options, budget
        self.solution = Solution(np.zeros(lists.logs.size), np.full(chosen.size, math.nan), np.ones(chosen.size))
        self.order = np.empty(clusters.optional.size, np.int32)
        self.spent = 0.0
        order_tracks(clusters[:], chosen, self.order, budget.meter)
        budget.check()

    def sweep(self, which: Integers, allowances: Floats | float, total: float) -> None:
        allowances = np.broadcast_to(np.float64(allowances), self.chosen.shape)[which]
        given = self.clusters, self.lists, self.order, self.chosen[which], allowances, total
        logs, spent = sweep_lists(*given, self.solution.probabilities, self.budget)
        self.spent += spent
        if (logs == -math.inf).any():
            raise self.refusal(InfeasibleError, which[logs == -math.inf], f"has no joint event; {_LOOSEN}")
        self.solution.log_partitions[which] = logs
        self.solution.estimates[which[~np.isnan(logs)]] = 0

    def sample(self, which: Integers, sensors: Integers | None) -> Integers:
        """Returns those of them for which no joint event was found to start from."""
        options, budget = self.options, self.budget
        sampling = Sampling(self.clusters, self.lists, self.chosen[which], sensors, options.seed, budget)
        sampled = which[sampling.started]
        if sampled.size:
            total = sampling_operations(options, 0.0, budget) / STEP
            tracks = np.diff(self.clusters.bounds[TRACKS])[self.chosen[sampled]]
            most = options.effort * np.maximum(SAMPLE_ALLOWANCE, SAMPLE_ALLOWANCE_PER_TRACK * tracks) / STEP
            if options.has_target:
                most[:] = total
            least, chains = least_steps(sampling.sizes), sampling.chains(self.solution.probabilities)
            chains.begin(np.maximum(np.minimum(least * total / least.sum(), most), CHAINS * sampling.sizes))
            chains.finish(options.target_error, most, total)
            if not options.has_target:
                chains.finish(
                    _POLISH * options.target_error, np.minimum(most, options.effort * POLISH_ALLOWANCE / STEP), total
                )
            unmixed = sampling.are_locked(self.solution.probabilities) | (chains.estimates > _UNMIXED)
            self.solution.estimates[sampled] = np.where(unmixed, 1, chains.estimates)
        return which[~sampling.started]

    def unsolved(self) -> Integers:
        return np.flatnonzero(np.isnan(self.solution.log_partitions))

    def refusal(self, kind: type[AssocdError], which: Integers, fault: str) -> AssocdError:
        low, high = self.clusters.bounds[TRACKS, self.chosen[which[0]] :][:2]
        names = ", ".join(
            map(str, self.clusters.node_sources[low:high][:10])
        ) + f" and {high - low - 10:,} more" * bool(high - low > 10)
        pointer = "" if kind is InfeasibleError else "/method"
        return kind.at(pointer, f"the cluster of track{'s' * bool(high - low > 1)} {names} {fault}")


def solve_lists(
    clusters: Clusters, lists: Lists, chosen: Integers, sensors: Integers | None, options: Options, budget: Budget
) -> Solution:
    run, effort = _Run(clusters, lists, chosen, options, budget), options.effort
    limit = budget.limits.max_operations / budget.problems
    if options.method == "exact":
        run.sweep(run.unsolved(), effort * exact.ALLOWANCE, budget.left("max_operations"))
        if run.unsolved().size:
            limits = "effort, ASSOCD_MAX_OPERATIONS and ASSOCD_MAX_TABLE_BYTES allow"
            raise run.refusal(TooCostlyError, run.unsolved(), f'needs more than {limits}; use method "auto"')
        budget.afford(min(run.spent, budget.left("max_operations")), "exact", 'use method "auto"')
        return run.solution

    if options.method == "auto":
        counts = np.diff(lists.firsts[clusters.bounds[TRACKS]])[chosen]
        run.sweep(run.unsolved(), effort * (EXACT_ALLOWANCE + EXACT_ALLOWANCE_PER_HYPOTHESIS * counts), limit / 6)
    if not run.unsolved().size:
        return run.solution
    stuck = run.sample(run.unsolved(), sensors)
    # Chains stick on truncated lists, which are the ones that a longer sweep is likely to finish.
    again = np.flatnonzero(run.solution.estimates > options.target_error) if options.method == "auto" else stuck
    if (again := np.union1d(again, stuck)).size:
        run.sweep(again, exact.ALLOWANCE if options.has_target else effort * SECOND_ALLOWANCE, limit / 12)
    if (stuck := np.intersect1d(stuck, run.unsolved())).size:
        raise run.refusal(
            TooCostlyError,
            stuck,
            f"is too wide to sweep, and a search found no joint event to sample from, so there may be none; {_LOOSEN}",
        )
    return run.solution
