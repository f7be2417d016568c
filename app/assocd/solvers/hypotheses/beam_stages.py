"""The stages that run beams: the balance that steers them, a first narrow pair, and wider ones."""

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Flags, Floats
from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.graph.clusters import TRACKS
from assocd.solvers.hypotheses.balance import balance
from assocd.solvers.hypotheses.beams import Beams
from assocd.solvers.hypotheses.comparison import POOR
from assocd.solvers.hypotheses.marginals import can_all_miss
from assocd.solvers.hypotheses.progress import PREPARING, WORM_PER_TRACK, Progress
from assocd.solvers.hypotheses.starts import NO_START
from assocd.solvers.ladder import Work
from assocd.solvers.sample.chains import CHAINS

# The width of the first beams, in moves for each track; and the least to which a lack of work or time narrows them.
_FIRST_WIDTH, _LEAST_WIDTH = 1200.0, 16.0
_FIRST_SHARE = 0.5  # of the work that is left: the most that the first beams are sized to take
_PER_MOVE = 100.0  # predicted operations for each move of one beam
_PER_HYPOTHESIS = 100.0  # predicted operations for each hypothesis, for a pair of beams of any width
_RUNS_IN_LIMIT = 10  # a run of beams may always spend a problem's part of `max_operations`, divided by this
_BYTES_PER_MOVE = 100  # a beam is widened only while its moves fit `max_table_bytes` at this size

# To divide the error by r, the width is multiplied by _GROWTH_MARGIN * r ** _GROWTH_POWER. The power is below a
# sample's 2, because wider beams also keep more moves for certain.
_GROWTH_MARGIN, _GROWTH_POWER = 1.3, 1.2
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 8.0  # the factors by which one run may multiply the width
_LEAST_TIMED_GROWTH = 1.5  # the least such factor that is still worth a run where the time allows no more
_FINEST_GOAL = 1e-9  # stands in for a goal of 0 in a division
_FIRST_BEAMS, _BEAMS = "first beams", "beams"  # the names under which the clock learns the speed of this work


def find_balance(state: Progress, work: Work) -> float:
    """Price the measurements. If everything may be left out, the shares are a first answer, with an estimate of 1."""
    state.balanced = balance(state.clusters, state.lists, state.unswept, 1, state.budget)
    state.starts = np.full((CHAINS, state.clusters.bounds[TRACKS, -1]), NO_START, np.int32)
    state.shares_can_answer = can_all_miss(state.clusters, state.lists, state.unswept)
    return 0.0


def run_first_beams(state: Progress, work: Work) -> float:
    """Run a narrow beam each way through every unswept cluster. If the time cuts off one, the other is the answer.

    Where the shares can stand as the answer, the beams are skipped or dropped for lack of time. Otherwise they are
    required, and a lack of time is a refusal.
    """
    assert state.balanced
    clusters, lists, unswept, budget = state.clusters, state.lists, state.unswept, state.budget
    deadline, is_optional = budget.deadline, state.shares_can_answer
    # The pair is predicted to take `fixed + per_width * width` operations.
    fixed, per_width = _PER_HYPOTHESIS * lists.logs.size, 2 * _PER_MOVE * state.track_counts.sum()
    width = min(max(_FIRST_SHARE * work.total / per_width, _LEAST_WIDTH), _FIRST_WIDTH)
    if is_optional and deadline.room(_FIRST_BEAMS, time_shares.BEAM_SETUP) < fixed + per_width * _LEAST_WIDTH:
        deadline.reached = True
        return 0.0

    beams = None
    with deadline.attempt(time_shares.BEAM_SETUP) if is_optional else deadline.required(PREPARING):
        beams = Beams(clusters, lists, unswept, state.order, state.balanced, state.options.seed, budget)
    if beams is None:
        return 0.0

    share = time_shares.FIRST_BEAMS_PLANNED if is_optional else time_shares.NEEDED_BEAMS_PLANNED
    room = deadline.fit(_FIRST_BEAMS, fixed + per_width * width, share)
    if room < fixed + per_width * width:
        width = max((room - fixed) / per_width, _LEAST_WIDTH)
    attempt = deadline.attempt(1, _FIRST_BEAMS, fixed + per_width * width)
    with attempt if is_optional else deadline.required(PREPARING):
        beams.run(np.full((2, unswept.size), width), _hard_cap(budget, work.total), state.starts)
    if deadline.reached and is_optional and not state.have_event().all():
        return 0.0
    state.beams = beams
    return _take_answer(state, beams, np.ones((2, unswept.size), np.bool_))


def widen_if_cheaper(state: Progress, work: Work) -> float:
    """Widen the beams where that is predicted to meet the goal for less work than the worm would."""
    worm_costs = WORM_PER_TRACK * state.track_counts * (Options.target_error / max(state.goal, _FINEST_GOAL)) ** 2
    return _widen(state, np.minimum(worm_costs, state.allowances(work.each)), work.total, must_meet_goal=True)


def widen(state: Progress, work: Work) -> float:
    """Spend what is left on wider beams, even if they will miss the goal. A `target_error` of 1 skips this."""
    if state.options.target_error == 1:
        return 0.0
    return _widen(state, state.allowances(work.each), work.total, must_meet_goal=False)


def _widen(state: Progress, ceilings: Floats, total: float, must_meet_goal: bool) -> float:
    """Run ever wider beams in the clusters that miss the goal, and return the operations spent.

    Args:
        ceilings: (U,) the most operations for one run in each cluster.
        total: the most operations for all runs together.
        must_meet_goal: leave a cluster alone unless a beam that it can afford is predicted to meet the goal.
    """
    beams, budget, goal, spent = state.beams, state.budget, state.goal, 0.0
    widest = budget.limits.max_table_bytes / _BYTES_PER_MOVE / state.track_counts
    while beams and not state.beams_were_cut:
        pooled, swept, estimates = beams.pooled, beams.swept, state.estimates
        widths, costs = swept["width"] * pooled.worth_widening, (swept["operations"] * pooled.worth_widening).sum(0)
        # `wanted`, `afforded` and `growth` are factors on each cluster's width, and so on its cost.
        excess = np.maximum(estimates, pooled.estimates) / max(goal, _FINEST_GOAL)
        wanted = np.maximum(_GROWTH_MARGIN * excess**_GROWTH_POWER, _LEAST_GROWTH)
        afforded = np.minimum(np.minimum(ceilings, total - spent) / (costs + 1), widest / widths.max(axis=0))
        growth = np.minimum(np.minimum(wanted, afforded), _MOST_GROWTH)
        widened = (estimates > goal) & (pooled.estimates > 0)
        widened &= afforded >= (wanted * np.maximum(pooled.estimates / POOR, 1) if must_meet_goal else _LEAST_GROWTH)
        # Leave out clusters in which even the widest affordable beam would be too noisy to say anything.
        widened &= swept["variance"].min(axis=0) < (POOR * afforded) ** 2
        if not widened.any():
            break

        # Fit the run to the work and the time that are left, serving the worst estimates first. The two small
        # numbers allow for rounding.
        room = budget.deadline.fit(_BEAMS, min((widened * growth) @ costs, total - spent))
        growth = np.minimum(growth, room / costs.clip(1) + 1e-9)
        widened &= growth >= _LEAST_TIMED_GROWTH
        worst = np.argsort(-estimates, kind="stable")
        widened[worst] &= np.cumsum((widened * growth * costs)[worst]) <= room * (1 + 1e-6)
        if not widened.any():
            break

        widths, predicted = widened * growth * widths, (widened * growth) @ costs
        with budget.deadline.attempt(1, _BEAMS, predicted) as attempt:
            beams.run(widths, _hard_cap(budget, total - spent), state.starts)
        state.beams_were_cut = attempt.was_cut
        spent += predicted if attempt.was_cut else _take_answer(state, beams, widths > 0)
    return spent


def _hard_cap(budget: Budget, left: float) -> float:
    """Return the operations after which a run is given up. It may pass what is `left`, since its cost is predicted."""
    return max(left, budget.limits.max_operations / budget.problems / _RUNS_IN_LIMIT)


def _take_answer(state: Progress, beams: Beams, just_run: Flags) -> float:
    """Update the answer after a run, and return the operations of the beams that `just_run` (2, U) flags."""
    beams.pool()
    state.choose_answer()
    return float(beams.swept["operations"][just_run].sum())
