"""The stage that runs the worm, from the joint events that the beams drew."""

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Integers
from assocd.solvers.hypotheses.comparison import POOR, Sample
from assocd.solvers.hypotheses.progress import WORM_PER_TRACK, Progress
from assocd.solvers.hypotheses.sampling import WORK, Sampling
from assocd.solvers.hypotheses.starts import complete_starts
from assocd.solvers.hypotheses.worm import STEP
from assocd.solvers.ladder import Work
from assocd.solvers.sample.chains import CHAINS, least_steps

_SHARE_OF_WORK = 0.8  # of the work that is left: the most that the chains take, so that wider beams can follow
_SETUP_PER_HYPOTHESIS = 200  # predicted operations to set the chains up
_SHORTEST_RUN = 0.1  # of the worm's usual work: with time for less, an answer that exists is left as it is
_TRIAL = 10.0  # in lengths of the first run: chains whose estimate is still POOR after this are given up
_APART = 0.3  # an estimate above this is raised to 1: chains so far apart do not show how far all are from the truth


def sample_where_needed(state: Progress, work: Work) -> float:
    """Run the worm in the clusters that miss the goal."""
    return _sample(state, np.flatnonzero(state.estimates > state.goal), work)


def sample_everywhere(state: Progress, work: Work) -> float:
    """Run the worm in every cluster, and prefer its answer to the beams' wherever it meets the goal."""
    state.worm_tolerance = state.goal
    return _sample(state, np.arange(state.unswept.size), work)


def _sample(state: Progress, which: Integers, work: Work) -> float:
    """Run the worm in the clusters `state.unswept[which]`, update the answer, and return the operations spent."""
    clusters, lists, options, budget, beams = state.clusters, state.lists, state.options, state.budget, state.beams
    if not beams:
        return 0.0
    sampling, deadline, is_required = None, budget.deadline, not state.has_answer()
    if not is_required and not _has_time(state, which):
        return 0.0
    with deadline.required("finding a joint event") if is_required else deadline.attempt(time_shares.CHAIN_SETUP):
        independent = complete_starts(clusters, lists, state.unswept[which], state.starts, options.seed, budget)
        if (started := state.have_event()[which]).any():
            chosen, starts = state.unswept[which[started]], state.starts.copy()
            sampling = Sampling(clusters, lists, chosen, state.sensors, beams.prices, starts, options.seed, budget)
    if sampling is None:
        return 0.0

    which, count = which[started], state.unswept.size
    worm = state.worm = Sample(np.zeros(lists.logs.size), np.full(count, np.inf), np.zeros(count, np.bool_))
    total_steps = _SHARE_OF_WORK * work.total / STEP
    max_steps = np.minimum(state.allowances(work.each)[which] / STEP, total_steps)
    least, chains = least_steps(sampling.sizes), sampling.chains(worm.probabilities)
    with deadline.portion(time_shares.RUNS_OVER_HYPOTHESES):
        chains.begin(np.maximum(np.minimum(least * total_steps / least.sum(), max_steps), CHAINS * sampling.sizes))
        chains.finish(options.target_error, np.minimum(max_steps, _TRIAL * least), total_steps)
        chains.finish(options.target_error, max_steps * (chains.estimates < POOR), total_steps)

    # The spread of the chains is an estimate only if they started independently, and have come close together.
    worm.estimates[which] = np.where(independent[started] & (chains.estimates <= _APART), chains.estimates, 1.0)
    worm.stuck[which] = sampling.are_locked(worm.probabilities) | beams.lack_wanted_pair(worm.probabilities)[which]
    state.choose_answer()
    return float(STEP * chains.steps.sum())


def _has_time(state: Progress, which: Integers) -> bool:
    """Whether there is time to set the chains up in the clusters `state.unswept[which]`, and for a short run."""
    setup = _SETUP_PER_HYPOTHESIS * state.lists.logs.size
    operations = setup + _SHORTEST_RUN * WORM_PER_TRACK * state.track_counts[which].sum()
    return bool(state.budget.deadline.fit(WORK, operations) >= operations)
