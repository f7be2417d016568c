"""The ladder's stages for clusters of lists: the exact sweep, the balance, beams, and the worm from their events."""

import math
from typing import NamedTuple

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Flags, Floats, Integers, Records
from assocd.core.budget import Budget
from assocd.core.deadline import IN_TIME
from assocd.core.options import Options
from assocd.graph.clusters import TRACKS, Clusters
from assocd.graph.hypotheses import HypothesisLists
from assocd.solvers import exact
from assocd.solvers.hypotheses.balance import balance
from assocd.solvers.hypotheses.beams import Beams
from assocd.solvers.hypotheses.comparison import POOR, Sample, weigh
from assocd.solvers.hypotheses.marginals import can_all_miss, made_consistent
from assocd.solvers.hypotheses.route import Route, narrow_order, plain_route
from assocd.solvers.hypotheses.sampling import WORK, Sampling
from assocd.solvers.hypotheses.starts import NO_START, complete_starts
from assocd.solvers.hypotheses.sweep import sweep_lists
from assocd.solvers.hypotheses.worm import STEP
from assocd.solvers.ladder import Work
from assocd.solvers.sample.chains import CHAINS, least_steps

# A cluster's operations.
ALLOWANCE, ALLOWANCE_PER_PAIR, ALLOWANCE_PER_HYPOTHESIS = 2e7, 2e3, 200
_FIRST_WIDTH, _LEAST_WIDTH, _LEAST_GROWTH = 1200.0, 16.0, 1.5
_BEAMS_A_WIDTH, _BEAMS_A_HYPOTHESIS = 100.0, 100.0  # operations for each track, and at any width
_WORM_A_TRACK = 5e5  # operations that the worm usually takes to reach the default target
_APART = 0.3  # chains that are this far apart say nothing of how far all of them are from the truth
_TRIAL = 10.0  # first runs, after which chains that are so far apart are given up
_SWEEP, _FIRST_BEAMS, _BEAMS = "sweep of lists", "first beams", "beams"  # names for the clock
_PREPARING = "preparing these hypotheses"
_WORM_A_HYPOTHESIS = 200  # operations to set its chains up


class Solution(NamedTuple):
    """By chosen cluster, but for the first."""

    probabilities: Floats  # of the hypotheses of `HypothesisLists`
    log_partitions: Floats  # NaN unless the cluster was swept uncut; minus infinity if it has no joint event
    estimates: Floats  # NaN if no joint event was found


class ListStages:
    """All but `sweep` work on the clusters that it leaves, and their figures are by those."""

    usual = 0.0
    _beams: Beams | None = None
    _sample: Sample | None = None
    _is_guessed = _is_cut = False

    def __init__(
        self,
        clusters: Clusters,
        lists: HypothesisLists,
        chosen: Integers,
        sensors: Integers | None,
        options: Options,
        budget: Budget,
    ) -> None:
        self._clusters, self._lists, self._chosen, self._sensors = clusters, lists, chosen, sensors
        self._options, self._budget, self._goal = options, budget, min(options.target_error, POOR)
        self._exact = Solution(np.zeros(lists.logs.size), np.full(chosen.size, math.nan), np.zeros(chosen.size))
        self._left, self._estimates = np.arange(chosen.size), np.full(chosen.size, math.inf)
        with budget.deadline.required(_PREPARING):
            self._order = narrow_order(clusters, chosen, budget)

    def has_answer(self) -> bool:
        return self._is_guessed and bool(self._is_answered().all())

    def is_done(self) -> bool:
        if self._options.method == "sample" and self._sample is None:
            return self._is_infeasible()
        return self._options.method == "exact" or not (self._estimates > self._goal).any() or self._is_infeasible()

    def solution(self) -> Solution:
        probabilities, logs, estimates = self._exact
        if self._is_guessed:
            probabilities += self._probabilities if self._beams else made_consistent(self._lists, self._balanced.shares)
            estimates[self._left] = np.where(self._is_answered(), np.minimum(self._estimates, 1), math.nan)
        if self._beams and (self._options.method == "auto" or self._is_infeasible()):
            logs[self._left] = self._beams.pooled.log_partitions
        return self._exact

    def sweep(self, work: Work) -> float:
        clusters, lists, chosen, budget = self._clusters, self._lists, self._chosen, self._budget
        if self._options.method != "sample":
            route = plain_route(clusters, lists, chosen, self._order, budget)
            sweep = self._sweep_all if self._options.method == "exact" else self._sweep_cheap
            self._exact.log_partitions[:] = sweep(route, work.each)["log_partition"]
        self._left = np.flatnonzero(np.isnan(self._exact.log_partitions))
        self._chosen, self._estimates = chosen[self._left], self._estimates[self._left]
        self._tracks = clusters.track_counts()[self._chosen]
        self.usual = _WORM_A_TRACK * self._tracks.sum()
        return 0.0

    def guess(self, work: Work) -> float:
        self._balanced = balance(self._clusters, self._lists, self._chosen, 1, self._budget)
        self._starts = np.full((CHAINS, self._clusters.bounds[TRACKS, -1]), NO_START, np.int32)
        self._is_guessed, self._can_guess = True, can_all_miss(self._clusters, self._lists, self._chosen)
        return 0.0

    def refine(self, work: Work) -> float:
        """A first, narrow pair of beams. If the time cuts off the second, the first is still an answer."""
        clusters, lists, chosen, deadline = self._clusters, self._lists, self._chosen, self._budget.deadline
        by_width, least = 2 * _BEAMS_A_WIDTH * self._tracks.sum(), _BEAMS_A_HYPOTHESIS * lists.logs.size
        width = min(max(work.total / 2 / by_width, _LEAST_WIDTH), _FIRST_WIDTH)
        if self._can_guess and deadline.room(_FIRST_BEAMS, time_shares.BEAM_SETUP) < least + by_width * _LEAST_WIDTH:
            deadline.reached = True
            return 0.0
        beams = None
        with deadline.attempt(time_shares.BEAM_SETUP) if self._can_guess else deadline.required(_PREPARING):
            beams = Beams(clusters, lists, chosen, self._order, self._balanced, self._options.seed, self._budget)
        if beams is None:
            return 0.0
        room = deadline.fit(
            _FIRST_BEAMS,
            least + by_width * width,
            time_shares.FIRST_BEAMS_PLANNED if self._can_guess else time_shares.NEEDED_BEAMS_PLANNED,
        )
        if room < least + by_width * width:
            width = max((room - least) / by_width, _LEAST_WIDTH)
        attempt = deadline.attempt(1, _FIRST_BEAMS, least + by_width * width)
        with attempt if self._can_guess else deadline.required(_PREPARING):
            beams.run(np.full((2, chosen.size), width), self._beam_total(work.total), self._starts)
        if deadline.reached and self._can_guess and not self._has_event().all():
            return 0.0
        self._beams = beams
        return self._pool(np.ones((2, chosen.size), np.bool_))

    def widen_if_cheaper(self, work: Work) -> float:
        worm_costs = _WORM_A_TRACK * self._tracks * (Options.target_error / max(self._goal, 1e-9)) ** 2
        return self._widen(np.minimum(worm_costs, self._allowances(work.each)), work.total, hopeful=False)

    def sample(self, work: Work) -> float:
        clusters, lists, options, budget = self._clusters, self._lists, self._options, self._budget
        if not self._beams:
            return 0.0
        which = np.flatnonzero((self._estimates > self._goal) | (options.method == "sample"))
        sampling, is_needed = None, not self.has_answer()
        if not is_needed and not self._has_time_to_sample(which):
            return 0.0
        with (
            budget.deadline.required("finding a joint event")
            if is_needed
            else budget.deadline.attempt(time_shares.CHAIN_SETUP)
        ):
            apart = complete_starts(clusters, lists, self._chosen[which], self._starts, options.seed, budget)
            if (started := self._has_event()[which]).any():
                given = self._chosen[which[started]], self._sensors, self._beams.prices, self._starts.copy()
                sampling = Sampling(clusters, lists, *given, options.seed, budget)
        if sampling is None:
            return 0.0
        which, count, total = which[started], self._chosen.size, 0.8 * work.total / STEP
        worm = self._sample = Sample(np.zeros(lists.logs.size), np.full(count, np.inf), np.zeros(count, np.bool_))
        max_steps = np.minimum(self._allowances(work.each)[which] / STEP, total)
        least, chains = least_steps(sampling.sizes), sampling.chains(worm.probabilities)
        with budget.deadline.portion(time_shares.RUNS_OVER_HYPOTHESES):
            chains.begin(np.maximum(np.minimum(least * total / least.sum(), max_steps), CHAINS * sampling.sizes))
            chains.finish(options.target_error, np.minimum(max_steps, _TRIAL * least), total)
            chains.finish(options.target_error, max_steps * (chains.estimates < POOR), total)
        worm.estimates[which] = np.where(apart[started] & (chains.estimates <= _APART), chains.estimates, 1.0)
        worm.stuck[which] = (
            sampling.are_locked(worm.probabilities) | self._beams.lack_wanted_pair(worm.probabilities)[which]
        )
        self._judge()
        return float(STEP * chains.steps.sum())

    def widen(self, work: Work) -> float:
        if self._options.target_error == 1:
            return 0.0
        return self._widen(self._allowances(work.each), work.total, hopeful=True)

    def _allowances(self, multiple: float) -> Floats:
        counts = np.diff(self._lists.firsts[self._clusters.bounds[TRACKS]])
        own = ALLOWANCE_PER_PAIR * self._clusters.pair_counts() + ALLOWANCE_PER_HYPOTHESIS * counts
        return np.asarray(multiple * (ALLOWANCE + own[self._chosen]))

    def _has_event(self) -> Flags:
        return np.asarray(self._starts[:, self._clusters.bounds[TRACKS, self._chosen]].max(axis=0) != NO_START)

    def _is_answered(self) -> Flags:
        return self._has_event() if self._beams else np.full(self._chosen.size, self._can_guess)

    def _is_infeasible(self) -> bool:
        logs = self._beams.pooled.log_partitions if self._beams else self._exact.log_partitions
        return bool((logs == -math.inf).any())

    def _has_time_to_sample(self, which: Integers) -> bool:
        operations = _WORM_A_HYPOTHESIS * self._lists.logs.size + _WORM_A_TRACK / _TRIAL * self._tracks[which].sum()
        return bool(self._budget.deadline.fit(WORK, operations) >= operations)

    def _sweep_all(self, route: Route, effort: float) -> Records:
        budget, total = self._budget, self._budget.left("max_operations")
        given = self._clusters, self._lists, route, self._chosen, math.inf, effort * exact.ALLOWANCE
        with budget.deadline.required("an exact answer", IN_TIME):
            swept = sweep_lists(*given, self._exact.probabilities, budget, total=total)
        budget.check()
        if not np.isnan(swept["log_partition"]).any():
            budget.afford(min(swept["operations"].sum(), total), "exact", 'use method "auto"')
        return swept

    def _sweep_cheap(self, route: Route, effort: float) -> Records:
        budget, allowances = self._budget, self._allowances(effort)
        # Sampling would cost more by the square of the accuracy, so a sweep may too.
        allowances = np.maximum(allowances, np.minimum(self._options.finer * allowances, exact.ALLOWANCE))
        # A hasty sweep that fails has seldom spent a third of its allowance.
        total, room = (
            budget.limits.max_operations / budget.problems / 4,
            budget.deadline.room(_SWEEP, time_shares.HYPOTHESIS_SWEEP_PLANNED),
        )
        given = self._clusters, self._lists, route, self._chosen, math.inf, np.minimum(allowances, room)
        with budget.deadline.attempt(time_shares.HYPOTHESIS_SWEEP_CUT_OFF, _SWEEP) as attempt:
            swept = sweep_lists(*given, self._exact.probabilities, budget, total=total, hasty=True)
            attempt.operations = swept["operations"].sum()
        budget.check()
        if np.isnan(swept["log_partition"][allowances > room]).any():
            budget.deadline.reached = True
        return swept

    def _beam_total(self, left: float) -> float:
        return max(left, self._budget.limits.max_operations / self._budget.problems / 10)

    def _run_beams(self, widths: Floats, predicted: float, left: float) -> float:
        """Returns the operations. After a run that the time cut off there is no other."""
        assert self._beams
        with self._budget.deadline.attempt(1, _BEAMS, predicted) as attempt:
            self._beams.run(widths, self._beam_total(left), self._starts)
        self._is_cut = attempt.was_cut
        return predicted if attempt.was_cut else self._pool(widths > 0)

    def _pool(self, latest: Flags) -> float:
        assert self._beams
        self._beams.pool()
        self._judge()
        return float(self._beams.swept["operations"][latest].sum())

    def _judge(self) -> None:
        assert self._beams
        beams = self._beams.pooled
        self._probabilities, self._estimates = beams.probabilities, beams.estimates
        if self._sample:
            self._budget.check()
            enough = self._goal if self._options.method == "sample" else 0.0
            self._probabilities, self._estimates = weigh(
                self._clusters, self._lists, self._chosen, beams, self._sample, enough
            )

    def _widen(self, ceilings: Floats, total: float, hopeful: bool) -> float:
        """Run wider beams where the goal is missed, for at most so many operations in each cluster, and in all.

        Unless `hopeful`, only where those are predicted to meet it; and never where they would still say nothing.
        """
        deadline, spent = self._budget.deadline, 0.0
        widest = self._budget.limits.max_table_bytes / 100 / self._tracks
        while self._beams and not self._is_cut:
            pooled, swept, estimates = self._beams.pooled, self._beams.swept, self._estimates
            widths, costs = swept["width"] * pooled.worth_widening, (swept["operations"] * pooled.worth_widening).sum(0)
            # Wider beams also keep more moves for certain, so their error falls faster than a sample's.
            wanted = np.maximum(1.3 * (np.maximum(estimates, pooled.estimates) / max(self._goal, 1e-9)) ** 1.2, 2.0)
            afforded = np.minimum(np.minimum(ceilings, total - spent) / (costs + 1), widest / widths.max(axis=0))
            growth = np.minimum(np.minimum(wanted, afforded), 8.0)
            short = (estimates > self._goal) & (pooled.estimates > 0)
            short &= afforded >= (2.0 if hopeful else wanted * np.maximum(pooled.estimates / POOR, 1))
            short &= swept["variance"].min(axis=0) < (POOR * afforded) ** 2
            if not short.any():
                break
            room = deadline.fit(_BEAMS, min((short * growth) @ costs, total - spent))
            growth = np.minimum(growth, room / costs.clip(1) + 1e-9)
            short &= growth >= _LEAST_GROWTH
            worst = np.argsort(-estimates, kind="stable")
            short[worst] &= np.cumsum((short * growth * costs)[worst]) <= room * (1 + 1e-6)
            if not short.any():
                break
            spent += self._run_beams(short * growth * widths, (short * growth) @ costs, total - spent)
        return spent
