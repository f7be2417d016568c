"""Each method's list of stages for clusters of hypotheses, and the answer that is gathered after the last of them."""

import math
from typing import NamedTuple

import numpy as np

from assocd.core.arrays import Floats
from assocd.solvers import ladder
from assocd.solvers.hypotheses.beam_stages import find_balance, run_first_beams, widen, widen_if_cheaper
from assocd.solvers.hypotheses.marginals import made_consistent
from assocd.solvers.hypotheses.progress import Progress
from assocd.solvers.hypotheses.sweep_stages import sweep_all, sweep_cheap
from assocd.solvers.hypotheses.worm_stages import sample_everywhere, sample_where_needed
from assocd.solvers.ladder import Ladder


class Solution(NamedTuple):
    """The answer for the K chosen clusters."""

    probabilities: Floats  # (H,): of each hypothesis in `HypothesisLists`; 0 outside those clusters
    log_partitions: Floats  # (K,): NaN unless the cluster counts as exact; minus infinity if it has no joint event
    estimates: Floats  # (K,): of the largest error in a probability; NaN if no joint event was found


class Method(NamedTuple):
    """How one value of `Options.method` solves clusters of hypotheses."""

    ladder: Ladder[Progress]
    reports_exact_beams: bool = False  # a cluster whose beam cut nothing counts as exact, and not as sampled


def _meets_goal(state: Progress) -> bool:
    """Whether every cluster meets the goal, or one has no joint event, so that further stages are of no use."""
    return not (state.estimates > state.goal).any() or state.is_infeasible()


def _meets_goal_after_worm(state: Progress) -> bool:
    """Like `_meets_goal`, but the beams alone never suffice."""
    return _meets_goal(state) if state.worm else state.is_infeasible()


_AUTO = (
    (ladder.SWEEP, sweep_cheap),
    (ladder.GUESS, find_balance),
    (ladder.REFINE, run_first_beams),
    (ladder.WIDEN_IF_CHEAPER, widen_if_cheaper),
    (ladder.SAMPLE, sample_where_needed),
    (ladder.WIDEN, widen),
)
_EXACT = ((ladder.SWEEP, sweep_all),)
_SAMPLE = (
    (ladder.GUESS, find_balance),
    (ladder.REFINE, run_first_beams),
    (ladder.WIDEN_IF_CHEAPER, widen_if_cheaper),
    (ladder.SAMPLE, sample_everywhere),
    (ladder.WIDEN, widen),
)
METHODS = {
    "auto": Method(Ladder(_AUTO, _meets_goal), reports_exact_beams=True),
    "exact": Method(Ladder(_EXACT, _meets_goal)),
    "sample": Method(Ladder(_SAMPLE, _meets_goal_after_worm)),
}


def gather(state: Progress, method: Method) -> Solution:
    """Join the answers for the swept and the unswept clusters. This uses up `state`, whose arrays it writes to."""
    probabilities, logs = state.swept_probabilities, state.log_partitions
    estimates = np.zeros(logs.size)
    if state.balanced:
        probabilities += state.probabilities if state.beams else made_consistent(state.lists, state.balanced.shares)
        estimates[state.places] = np.where(state.are_answered(), np.minimum(state.estimates, 1), math.nan)
    if state.beams and (method.reports_exact_beams or state.is_infeasible()):
        logs[state.places] = state.beams.pooled.log_partitions
    return Solution(probabilities, logs, estimates)
