"""The stages of `auto` for clusters of pairs. `assocd.solvers.ladder` runs them in order.

Work is counted in operations. Under a time limit, a stage predicts its time from the speed that such work has had in
this process, and shrinks to fit: sweeps that would not finish are left out, patches get smaller, and chains go to the
clusters with the worst estimates. A stage that was wrongly predicted is cut off, and the answer before it stands.

Patches and sampling change a cluster's probabilities and its error estimate. Its `iterations`, `deviation` and
`log_partition` stay those of BP.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import BP, EXACT, REFINED_BP, TRACKS, Beliefs, Clusters
from assocd.graph.layout import Layout
from assocd.graph.matching import Balance, small_work
from assocd.solvers.auto.blending import Blend
from assocd.solvers.auto.consistency import reconcile
from assocd.solvers.auto.patch_errors import are_heavy, distances, estimate_errors
from assocd.solvers.auto.patches import has_time_for_patches, refine
from assocd.solvers.bp.propagation import propagate
from assocd.solvers.exact.ordering import Allowance, plan_sweeps
from assocd.solvers.exact.planning import plan_with_pruning
from assocd.solvers.exact.sweep import sweep_in_time
from assocd.solvers.ladder import Work
from assocd.solvers.protocol import SolverInput
from assocd.solvers.sample.chains import Chains, least_steps, steps_to_reach
from assocd.solvers.sample.sampling import USUAL_STEPS, WARM_UP, WORK, Sampling, step_cost

# A cluster's allowance at effort 1, in operations: a fixed part, and a part for each pair. The second is there because
# a long, narrow cluster is cheaper to sweep than to patch.
ALLOWANCE, ALLOWANCE_PER_PAIR = 4e6, 2e3

# Costs, in operations.
_PAIR = 300.0  # for each pair: all work up to the end of the patches that is not counted elsewhere
_UPDATE = 15.0  # for each pair, in each of BP's updates
_PATCH_START, _SAMPLE_START = 3e5, 7e5  # to start the patches, and the chains, on a problem of any size
_SAMPLE_A_PAIR = 200  # for each pair, to set the chains up
_DESCRIBING = 12_000  # nanoseconds to write one entry of the answer's `clusters`

# Shares of the target error. For the first two, the target counts as at most the default one.
_WEAK = 0.06  # patches leave a pair to BP up to this strength: 0.003 by default, less at a finer target or more effort
_RESIDUAL = 0.04  # the consistency step stops fitting when the sums are this near to 1
_CLOSER = 0.85  # the chains run on to this estimate where the blend is too far from their sample

# A later sweep replaces sampling if it costs at most this share of the sampling: of its usual cost before the chains
# have run, and of its predicted remaining cost after their first run.
_OF_USUAL_SAMPLING, _OF_REMAINING_SAMPLING = 0.25, 0.5
_FOR_SWEEPS = 0.5  # the share of the request's remaining work that those sweeps may take
_SHORTEST = 0.25  # chains are not started unless there is time for this share of their first run
_PRUNING_MARGIN = 1.01  # the error from dropped pairs, times this, is taken off the target

_Stage = Callable[["PairStages", Work], float]


def sweep_allowance(effort: float, budget: Budget) -> Allowance:
    """Return what the first sweep may spend.

    Its total is half of `max_operations`, however much of that a batch has used, so that a problem's answer does not
    depend on the other problems.
    """
    return Allowance(effort * ALLOWANCE, effort * ALLOWANCE_PER_PAIR, budget.limits.max_operations / 2, hasty=True)


def _or_keep_the_last_answer(stage: _Stage) -> _Stage:
    """Wrap a stage: a cluster that it leaves with a NaN or an infinity gets its last answer and estimate back."""

    def checked(self: "PairStages", work: Work) -> float:
        clusters, beliefs = self._clusters, self._beliefs
        before = [each.copy() for each in beliefs]
        with np.errstate(invalid="ignore"):
            operations = stage(self, work)
        if (failed := beliefs.not_finite(clusters) | np.isnan(beliefs.figures["estimate"])).any():
            nodes = clusters.by_node(failed)
            for now, then, where in zip(beliefs, before, (failed.repeat(clusters.pair_counts()), nodes, failed)):
                now[where] = then[where]
            self._track_errors[nodes[: self._track_errors.size]] = 1.0
            self._worst = beliefs.figures["estimate"].max()
        return operations

    return checked


class PairStages:
    """The stages for one problem of pairs, and the state that they share.

    Each stage improves the clusters whose error estimate is above the goal, and returns the operations that it counts
    against the request. The answer so far is in the layout's beliefs, and each cluster's estimate is in their figures.
    """

    # Set by the constructor.
    _given: SolverInput
    _options: Options
    _budget: Budget
    _goal: float  # the estimate to reach: `target_error`, less the error from any pairs that `sweep` drops

    # Set by `sweep`.
    _layout: Layout  # of the problem, or of what pruning has left of it
    _clusters: Clusters  # the layout's
    _beliefs: Beliefs  # the layout's

    # Set by `guess`.
    _is_guessed: bool = False  # whether BP has run, so that every cluster has an answer
    _scaled: Floats  # (E + tracks,): BP's scaled weight of each pair, then of each track's miss; `refine` frees it

    # Set by `refine`.
    _is_hurried: bool = False  # whether there was no time for patches, which ends the climb
    _track_errors: Floats = np.empty(0)  # (tracks,): each track's error estimate from its patch
    usual: float = 0.0  # the operations that sampling usually takes on the clusters that still miss the goal
    _worst: float = math.inf  # the largest estimate, kept up to date from then on; `sweep` sets 0 if it solves all

    def __init__(self, given: SolverInput) -> None:
        self._given, self._options, self._budget = given, given.options, given.budget
        self._goal = given.options.target_error

    def has_answer(self) -> bool:
        return self._is_guessed

    def is_done(self) -> bool:
        return self._worst <= self._goal or self._is_hurried

    def sweep(self, work: Work) -> float:
        """Lay the problem out, and solve each cheap cluster exactly, if need be without its least likely pairs."""
        allowance = sweep_allowance(work.each, self._budget)
        self._layout, plan = plan_with_pruning(self._given, allowance, self._goal)
        self._clusters, self._beliefs = self._layout.clusters, self._layout.beliefs
        if self._options.include_clusters:
            self._budget.deadline.reserve(_DESCRIBING * self._clusters.size)
        if sweep_in_time(self._clusters, plan, self._budget, self._beliefs) and not plan.left:
            self._worst = 0.0
            return 0.0
        if self._layout.pruned and self._goal < 1:
            self._goal = max(self._goal - _PRUNING_MARGIN * self._layout.pruned.error_estimate, 0.0)
        return plan.operations

    def guess(self, work: Work) -> float:
        """Run BP on the clusters that were not swept. Their estimate is 1, unless BP proves an error, as on a tree."""
        clusters, figures = self._clusters, self._beliefs.figures
        self._scaled = np.empty(clusters.weights.size + clusters.bounds[TRACKS, -1])
        propagate(clusters, self._options, self._budget, self._beliefs, self._scaled)
        self._budget.check()
        figures["estimate"], self._is_guessed = np.fmin(figures["error"], 1.0), True
        return float(clusters.pair_counts() @ (_PAIR + _UPDATE * figures["iterations"]))

    @_or_keep_the_last_answer
    def refine(self, work: Work) -> float:
        """Improve BP's answer by patches, make it consistent, and estimate its error.

        With heavy weights the estimate is at least the answer's distance from the balanced shares, which shows a cycle
        that is longer than any patch.
        """
        clusters, beliefs, budget = self._clusters, self._beliefs, self._budget
        if not has_time_for_patches(clusters, budget):
            self._is_hurried = True
            return 0.0
        is_heavy, weak = are_heavy(clusters, beliefs), _WEAK * min(self._goal, Options.target_error / max(work.each, 1))
        patched = refine(clusters, self._scaled, weak, work.each, budget, beliefs)
        del self._scaled
        raw = beliefs.pairs.copy()
        reconcile(
            self._layout,
            beliefs.figures["stage"] == REFINED_BP,
            self._residual(),
            time_shares.CONSISTENCY_OF_PATCHES,
            budget,
        )
        budget.check()
        self._track_errors, estimates = estimate_errors(clusters, patched, raw, beliefs)
        if (heavy := np.flatnonzero(is_heavy & (estimates < 1))).size:
            balanced = self._balance(heavy)
            far = 1.0 if balanced is None else distances(clusters, heavy, balanced.shares, beliefs.pairs)
            estimates[heavy] = np.maximum(estimates[heavy], far)
        self._estimate(slice(None), np.fmin(estimates, beliefs.figures["error"]))
        if not self.is_done():
            self.usual = self._step * USUAL_STEPS * float(clusters.track_counts() @ self._misses_goal())
        return _PATCH_START + patched.operations

    def widen_if_cheaper(self, work: Work) -> float:
        """Sweep the clusters for which that is predicted to cost much less than sampling to the target."""
        if self._options.finer <= 1:  # at such a target, the first sweep was already allowed more
            return 0.0
        usual = self._step * USUAL_STEPS * self._options.finer * self._clusters.track_counts()
        ceilings = np.minimum(_OF_USUAL_SAMPLING * usual, self._allowances(work.each))
        return self._sweep_below(ceilings, _FOR_SWEEPS * work.total)

    @_or_keep_the_last_answer
    def sample(self, work: Work) -> float:
        """Sample the clusters that miss the goal, and blend the sample into their patches.

        A cluster is swept after all if the chains' first run shows that to be cheaper than the sampling still to come.
        """
        clusters, budget, step = self._clusters, self._budget, self._step
        total, max_steps = work.total / step, np.minimum(self._allowances(work.each), work.total) / step
        if not (chosen := self._choose(max_steps, total)).size:
            return 0.0
        sampling = None
        with budget.deadline.attempt(time_shares.CHAIN_SETUP):
            operations = step * min(total, max_steps[chosen].sum())
            sampling = Sampling.start(self._layout, chosen, self._options.seed, operations, budget)
        if sampling is None:
            return 0.0
        chains, ceilings = sampling.chains(), np.zeros(clusters.size)
        with budget.deadline.portion(time_shares.FIRST_RUN):
            chains.begin(max_steps[chosen], WARM_UP)
            # A sweep that is cheaper than the sampling still to come is better in every way.
            ceilings[chosen] = np.minimum(steps_to_reach(self._goal, chains.estimates, chains.steps), max_steps[chosen])
            sweeps = self._sweep_below(_OF_REMAINING_SAMPLING * step * ceilings, _FOR_SWEEPS * work.total)
        which = self._beliefs.figures["stage"][chosen] != EXACT
        if which.any():
            self._blend(sampling, chains, chosen, which, which * max_steps[chosen], total - sweeps / step)
        return float(_SAMPLE_START + sweeps + step * chains.steps.sum())

    def widen(self, work: Work) -> float:
        """Sweep the clusters that still miss the goal, where this stage's larger allowance covers that."""
        return self._sweep_below(np.minimum(self._allowances(work.each), work.total), work.total)

    def finish(self) -> Layout:
        """Return the solved layout.

        Where BP's answer is the last one and may be far from converged, it is first made consistent. The bounds and the
        estimate of those clusters then grow by as much as any probability moved.
        """
        if not self._is_guessed:  # every cluster was swept
            return self._layout
        beliefs, rough = self._beliefs, self._beliefs.figures["stage"] == BP
        if not self._budget.deadline.reached:
            rough &= beliefs.figures["deviation"] > min(self._options.tolerance, Options.tolerance)
        if rough.any():
            before = np.concatenate(beliefs[:2])
            reconcile(self._layout, rough, self._residual(), time_shares.CONSISTENCY, self._budget)
            moved = np.abs(np.concatenate(beliefs[:2]) - before).max()
            for name in ("deviation", "error", "estimate"):
                beliefs.figures[name] = np.minimum(beliefs.figures[name] + rough * moved, 1.0)
        return self._layout

    @cached_property
    def _step(self) -> float:
        """The operations that one step of the sampler takes on this problem."""
        return step_cost(self._clusters)

    def _residual(self) -> float:
        return _RESIDUAL * min(self._goal, Options.target_error)

    def _misses_goal(self) -> Flags:
        return np.asarray(self._beliefs.figures["estimate"] > self._goal)

    def _allowances(self, multiple: float) -> Floats:
        """Return `multiple` times each cluster's allowance, in operations."""
        return np.asarray(multiple * (ALLOWANCE + ALLOWANCE_PER_PAIR * self._clusters.pair_counts()))

    def _estimate(self, clusters: Integers | Flags | slice, estimates: Floats | float) -> None:
        """Record the error estimates of some clusters."""
        self._beliefs.figures["estimate"][clusters] = estimates
        self._worst = self._beliefs.figures["estimate"].max()

    def _balance(self, chosen: Integers) -> Balance | None:
        """Balance the weights of the `chosen` clusters. Returns None if that takes too much work or time."""
        with self._budget.deadline.attempt():
            return self._layout.best.balance(chosen, small_work(self._clusters), self._budget)
        return None

    def _sweep_below(self, ceilings: Floats, total: float) -> float:
        """Sweep each cluster that misses the goal and costs at most its ceiling. Returns the planned operations.

        `ceilings` (C,) and their limit in all, `total`, are in operations. A ceiling within the first sweep's allowance
        is not tried again.
        """
        clusters, beliefs, budget = self._clusters, self._beliefs, self._budget
        ceilings = ceilings * (self._misses_goal() & (ceilings > self._allowances(self._options.effort)))
        if not ceilings.any():
            return 0.0
        with budget.deadline.portion(time_shares.PLANNING_A_WIDER_SWEEP):
            plan = plan_sweeps(clusters, Allowance(math.inf, 0.0, total, hasty=True), budget, ceilings)
        if plan.operations:
            sweep_in_time(clusters, plan, budget, beliefs, keeping=True)
            self._estimate(beliefs.figures["stage"] == EXACT, 0.0)
        return plan.operations

    def _choose(self, max_steps: Floats, total: float) -> Integers:
        """Return the clusters to sample: those that miss the goal, and whose first run fits the work and the time.

        `max_steps` (C,) limits each cluster's steps, and `total` their sum. If not all fit, the worst estimates go
        first.
        """
        least, estimates = least_steps(self._clusters.track_counts()), self._beliefs.figures["estimate"]
        chosen = np.flatnonzero(self._misses_goal() & (least <= max_steps))
        wanted = min(least[chosen].sum(), total)
        operations = _SAMPLE_START + _SAMPLE_A_PAIR * self._clusters.weights.size
        in_time = (self._budget.deadline.fit(WORK, operations + self._step * wanted) - operations) / self._step
        if least[chosen].sum() <= total and in_time >= _SHORTEST * wanted:
            return chosen
        chosen = chosen[np.argsort(-estimates[chosen], kind="stable")]
        return np.sort(chosen[np.cumsum(least[chosen]) <= min(total, in_time / _SHORTEST)])

    def _blend(
        self, sampling: Sampling, chains: Chains, chosen: Integers, which: Flags, max_steps: Floats, total: float
    ) -> None:
        """Run the chains on to the goal, blend their sample into the patches, and record the new estimates.

        The estimate allows for how far the blend is from the sample. If that is too far for the goal, the chains run
        longer, and then the whole cluster is moved closer to the sample.

        Args:
            chosen: the clusters that the chains run on.
            which: for each of those, whether to blend it.
            max_steps: for each of those, the most steps that its chains may take. It is overwritten.
            total: the most steps in all clusters together.
        """
        goal, deadline = self._goal, self._budget.deadline
        blend = Blend(self._layout, self._track_errors, sampling, self._residual(), self._budget)
        with deadline.portion(time_shares.MAIN_RUN):
            chains.finish(goal, max_steps, total)
        # Use the sample only where its estimate beats BP's proven error, which a tree has. If the time limit may have
        # cut the chains short, it must beat the patches' estimate.
        known = self._beliefs.figures["estimate" if deadline.reached else "error"][chosen]
        which = which & (np.isnan(known) | (chains.estimates < known))
        if not which.any():
            return
        errors = blend.mix(chosen[which])
        if errors.max() > goal:  # either the patches or the sample's noise is to blame, and more steps tell which
            max_steps[which] *= errors > goal
            taken = chains.steps.sum()
            with deadline.portion(time_shares.EXTRA_RUN):
                chains.finish(_CLOSER * goal, max_steps, total)
            if chains.steps.sum() > taken:
                errors = blend.mix(chosen[which])
        estimates = chains.estimates[which]
        limits = np.maximum(estimates, goal)
        if (errors > limits).any():  # but do not move toward a sample whose own estimate is 1
            blend.pull(chosen[which], np.where(estimates < 1, limits, math.inf))
        self._estimate(chosen[which], np.minimum(np.maximum(errors, estimates), limits))
