"""Run independent Markov chains until their spread meets a target. Any sampler that counts visits can use this.

The spread between whole chains stays honest however slowly they mix, provided that they start apart. Their number is
fixed, so an answer does not depend on how many threads run them.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from assocd.core.arrays import Flags, Floats, Integers
from assocd.core.budget import Budget
from assocd.kernels.jit import leaf

CHAINS = 16
# The estimate is this many of the largest standard error, and this many steps a track over those taken: a state that
# no chain has seen may be that likely. benchmarks/accuracy measures how often the sum holds.
_ERRORS, _UNSEEN = 3.2, 50.0
_FIRST_STEPS = 400.0  # for each track and chain
_HOPELESS = 50  # first runs, after which an estimate of 1 means that more steps will not help
_LONGEST = 2.0**32 - 2.0**20  # steps of each chain, so that visits fit 32 bits
_RUN = 50_000  # operations in Python


def least_steps(sizes: Floats) -> Floats:
    """The steps below which clusters of these many tracks are not worth sampling."""
    return CHAINS * _FIRST_STEPS * sizes


def steps_to_reach(goal: float, estimates: Floats, steps: Floats) -> Floats:
    """The predicted further steps, for clusters that have taken so many."""
    return steps * ((estimates / max(goal, 1e-9)) ** 2 - 1)


class Chains:
    """`advance(row, steps, counted)` moves one chain or several in each cluster, and adds their steps to `taken[row]`.

    `measure()` gives each cluster's largest standard error. `sizes` are the clusters' numbers of tracks. `pace` is the
    clock's name for the work, and a step's operations. `stride` is the share of the predicted steps that are taken
    before measuring again.
    """

    def __init__(
        self,
        advance: Callable[[int, Integers, bool], None],
        measure: Callable[[], Floats],
        taken: Integers,
        sizes: Floats,
        pace: tuple[str, float],
        budget: Budget,
        stride: float = 1.0,
    ) -> None:
        self._advance, self._measure, self._taken, self._sizes, self._budget = advance, measure, taken, sizes, budget
        (self._work, self._step), self._stride, self.estimates = pace, stride, np.ones(sizes.size)
        self.steps = np.zeros(sizes.size)  # those taken in each cluster, by all chains together

    def begin(self, max_steps: Floats, warm_up: float = 0.25) -> None:
        """A first short run, of at most so many steps in each cluster. The share `warm_up` of it is not counted."""
        steps = np.minimum(least_steps(self._sizes), max_steps)
        share = self._in_time(steps.sum()) / max(steps.sum(), 1)
        self._run(min(warm_up, share / 2) * steps, False)
        steps *= 1 - warm_up
        self._run(steps * (self._in_time(steps.sum()) / max(steps.sum(), 1)), True)

    def finish(self, goal: float, max_steps: Floats, total: float) -> None:
        """Go on until each cluster's estimate meets the goal, or it has taken `max_steps` steps, or all have `total`.

        Where the steps or the time do not suffice for all, they go to the worst.
        """
        max_steps, hopeless = np.minimum(max_steps, CHAINS * _LONGEST), _HOPELESS * least_steps(self._sizes)
        while (short := self.estimates > goal).any():
            done = self.steps
            short &= ((self.estimates < 1) | (done < hopeless)) & (done < max_steps)
            wanted = np.maximum(steps_to_reach(goal, self.estimates, done), done / 6) * short
            wanted = np.minimum(wanted, np.maximum(max_steps - done, 0))
            room = self._in_time(min(wanted.sum(), max(total - done.sum(), 0)))
            steps = self._stride * wanted if room >= wanted.sum() else np.minimum(self._level(short, room), wanted)
            steps = np.minimum(steps, 3 * done)
            steps *= steps >= done / 50
            if not steps.any():
                return
            self._run(steps, True)

    def _in_time(self, steps: float) -> float:
        operations = self._step * steps
        room = self._budget.deadline.fit(self._work, operations)
        return steps if room >= operations else room / self._step

    def _level(self, short: Flags, room: float) -> Floats:
        """Share out so many steps such that the largest estimate is predicted to be least."""
        order = np.flatnonzero(short)[np.argsort(-self.estimates[short], kind="stable")]
        done, squares = self.steps[order], self.estimates[order] ** 2
        level = (np.cumsum(done * squares) / (room + np.cumsum(done) + 1)).max()
        return np.maximum(steps_to_reach(math.sqrt(level), self.estimates, self.steps), 0) * short

    def _run(self, steps: Floats, counted: bool) -> None:
        each, budget = np.ceil(steps / CHAINS).astype(np.int64), self._budget
        budget.spend(_RUN)
        with budget.deadline.attempt(1, self._work, self._step * steps.sum()):
            budget.run([partial(self._advance, row, each, counted) for row in range(len(self._taken))])
        self.steps = self._taken.sum(axis=0, dtype=np.float64)
        if counted:
            # The chains that have run least decide. Before the end of a first run, even their spread says little.
            fewest = np.maximum(len(self._taken) * self._taken.min(axis=0), 1)
            unseen = _UNSEEN * self._sizes / fewest * np.maximum(least_steps(self._sizes) / fewest, 1)
            self.estimates = np.minimum(_ERRORS * self._measure() + unseen, 1.0)
            budget.check()


def seeds(seed: int) -> NDArray[np.uint64]:
    """A generator's state for each chain."""
    return np.asarray(np.random.SeedSequence(seed).generate_state(CHAINS, np.uint64), np.uint64)


@leaf
def moments(values: Floats) -> tuple[float, float]:
    """The mean of independent values, and its variance."""
    mean = squares = 0.0
    for index in range(values.size):
        mean += values[index]
    mean /= values.size
    for index in range(values.size):
        squares += (values[index] - mean) ** 2
    return mean, squares / (values.size * (values.size - 1))
