"""The ladder's stages for clusters of pairs."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import BP, EXACT, REFINED_BP, TRACKS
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

# A cluster's operations. A long, narrow cluster is cheaper exact than patched, hence the second.
ALLOWANCE, ALLOWANCE_PER_PAIR = 4e6, 2e3
_PAIR, _UPDATE = 300.0, 15.0  # what else a pair has cost by the end of its patches: once, and in each of BP's updates
_PATCH_START, _SAMPLE_START = 3e5, 7e5  # for a problem of any size
_DESCRIBING = 12_000  # nanoseconds, for an entry in the answer's `clusters`
_WEAK = 0.06  # the share of the target up to which patches leave a pair to BP
_RESIDUAL = 0.04  # the share of the target that the consistency step may leave to carry
_CLOSER = 0.85  # the share of the target that a sample goes on to, where the blend is too far from it
_SHORTEST = 0.25  # the share of their first run below which chains are not started for want of time
_SAMPLE_A_PAIR = 200  # to set the chains up

_Stage = Callable[["PairStages", Work], float]


def sweep_allowance(effort: float, budget: Budget) -> Allowance:
    """Half the limit, whatever a batch has used, so that it does not depend on the other problems."""
    return Allowance(effort * ALLOWANCE, effort * ALLOWANCE_PER_PAIR, budget.limits.max_operations / 2, hasty=True)


def _or_keep_the_last_answer(stage: _Stage) -> _Stage:
    """A cluster that the stage leaves with a value that is not finite goes back to its answer and estimate before."""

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
    """They work on the layout that `sweep` makes, and keep each cluster's estimate in its figures."""

    usual = 0.0
    _worst = math.inf  # of the estimates, once patches have given some
    _track_errors: Floats = np.empty(0)  # likewise, for each track
    _is_guessed = _is_hurried = False

    def __init__(self, given: SolverInput) -> None:
        self._given, self._options, self._budget = given, given.options, given.budget
        self._goal = given.options.target_error

    def has_answer(self) -> bool:
        return self._is_guessed

    def is_done(self) -> bool:
        return self._worst <= self._goal or self._is_hurried

    def sweep(self, work: Work) -> float:
        allowance = sweep_allowance(work.each, self._budget)
        self._layout, plan = plan_with_pruning(self._given, allowance, self._goal)
        self._clusters, self._beliefs = self._layout.clusters, self._layout.beliefs
        if self._options.include_clusters:
            self._budget.deadline.reserve(_DESCRIBING * self._clusters.size)
        if sweep_in_time(self._clusters, plan, self._budget, self._beliefs) and not plan.left:
            self._worst = 0.0
            return 0.0
        if self._layout.pruned and self._goal < 1:
            self._goal = max(self._goal - 1.01 * self._layout.pruned.error_estimate, 0.0)
        return plan.operations

    def guess(self, work: Work) -> float:
        clusters, figures = self._clusters, self._beliefs.figures
        self._scaled = np.empty(clusters.weights.size + clusters.bounds[TRACKS, -1])
        propagate(clusters, self._options, self._budget, self._beliefs, self._scaled)
        self._budget.check()
        figures["estimate"], self._is_guessed = np.fmin(figures["error"], 1.0), True
        return float(clusters.pair_counts() @ (_PAIR + _UPDATE * figures["iterations"]))

    @_or_keep_the_last_answer
    def refine(self, work: Work) -> float:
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
        if self._options.finer <= 1:  # the first sweep's allowance is more than that
            return 0.0
        usual = self._step * USUAL_STEPS * self._options.finer * self._clusters.track_counts()
        return self._sweep_below(np.minimum(usual / 4, self._allowances(work.each)), work.total / 2)

    @_or_keep_the_last_answer
    def sample(self, work: Work) -> float:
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
            sweeps = self._sweep_below(step / 2 * ceilings, work.total / 2)
        which = self._beliefs.figures["stage"][chosen] != EXACT
        if which.any():
            self._blend(sampling, chains, chosen, which, which * max_steps[chosen], total - sweeps / step)
        return float(_SAMPLE_START + sweeps + step * chains.steps.sum())

    def widen(self, work: Work) -> float:
        return self._sweep_below(np.minimum(self._allowances(work.each), work.total), work.total)

    def finish(self) -> Layout:
        """Where BP's answer is the last and may be far from converged, make it consistent, and widen its bounds."""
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
        return step_cost(self._clusters)

    def _residual(self) -> float:
        return _RESIDUAL * min(self._goal, Options.target_error)

    def _misses_goal(self) -> Flags:
        return np.asarray(self._beliefs.figures["estimate"] > self._goal)

    def _allowances(self, multiple: float) -> Floats:
        return np.asarray(multiple * (ALLOWANCE + ALLOWANCE_PER_PAIR * self._clusters.pair_counts()))

    def _estimate(self, clusters: Integers | Flags | slice, estimates: Floats | float) -> None:
        self._beliefs.figures["estimate"][clusters] = estimates
        self._worst = self._beliefs.figures["estimate"].max()

    def _balance(self, chosen: Integers) -> Balance | None:
        with self._budget.deadline.attempt():
            return self._layout.best.balance(chosen, small_work(self._clusters), self._budget)
        return None

    def _sweep_below(self, ceilings: Floats, total: float) -> float:
        """Sweep each cluster that misses the goal, if that takes at most its ceiling. Returns the operations."""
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
        """The clusters to sample: those whose first run there is work and time for, the worst first."""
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
        """Run the chains on, and blend them into some of the chosen clusters."""
        goal, deadline = self._goal, self._budget.deadline
        blend = Blend(self._layout, self._track_errors, sampling, self._residual(), self._budget)
        with deadline.portion(time_shares.MAIN_RUN):
            chains.finish(goal, max_steps, total)
        # Chains know less than BP's proof on a tree may, and where they have hardly run, less than the patches.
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
        if (errors > limits).any():  # a sample that knows nothing is not worth moving toward
            blend.pull(chosen[which], np.where(estimates < 1, limits, math.inf))
        self._estimate(chosen[which], np.minimum(np.maximum(errors, estimates), limits))
