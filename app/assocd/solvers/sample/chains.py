"""Run independent Markov chains until their spread meets a target. Any sampler that counts visits can use this.

The spread between whole chains shows the error however slowly they mix, provided that they start apart. Their number is
fixed, so an answer does not depend on how many threads run them. Steps are counted over all of a cluster's chains
together, except where it says otherwise.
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
# A cluster's error estimate is _ERRORS * (its largest standard error) + _UNSEEN * tracks / steps. The second term is
# how likely a state that no chain has seen may be, and is raised further until the first run is complete.
# benchmarks/accuracy measures how often the estimate holds.
_ERRORS, _UNSEEN = 3.2, 50.0
_FIRST_STEPS = 400.0  # the length of the first run, in steps of each chain for each track
_HOPELESS = 50  # a cluster whose estimate is still 1 after this many times its first run is given up
_LONGEST = 2.0**32 - 2.0**20  # the most steps of each chain, so that visits fit 32 bits
# Against the steps that a cluster has taken: its next run aims at a sixth or more, takes at most three times as many,
# and is skipped if there is room for less than a fiftieth.
_SHORT_RUN, _LONGEST_RUN, _FUTILE_RUN = 6, 3, 50
_RUN = 50_000  # operations in Python, for each run


def least_steps(sizes: Floats) -> Floats:
    """Return the steps of a first run, for clusters with `sizes` tracks. Fewer steps are not worth taking."""
    return CHAINS * _FIRST_STEPS * sizes


def steps_to_reach(goal: float, estimates: Floats, steps: Floats) -> Floats:
    """Predict the further steps that bring each cluster's estimate to the `goal`, when it has taken `steps` so far.

    An estimate falls with the square root of the steps. The result is negative where it is below the goal already.
    """
    return steps * ((estimates / max(goal, 1e-9)) ** 2 - 1)


class Chains:
    """Decides how far a sampler's chains run in each cluster, and estimates each cluster's error.

    Every array has an entry for each cluster that is sampled.

    Args:
        advance: `advance(row, steps, counted)` moves the chain or chains of one row of `taken`, each by `steps`, and
            adds their steps to that row. Visits are recorded only if `counted`. Rows may run on different threads.
        measure: returns each cluster's largest standard error.
        taken: (rows, clusters): the steps taken so far.
        sizes: each cluster's number of tracks.
        pace: the name under which the clock learns the speed of this work, and the operations of one step.
        stride: the share of the predicted steps that is taken before measuring again.

    Attributes:
        estimates: each cluster's error estimate, which is 1 before the first run.
        steps: the steps taken in each cluster.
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
        self.steps = np.zeros(sizes.size)

    def begin(self, max_steps: Floats, warm_up: float = 0.25) -> None:
        """Make the first run, of at most `max_steps` in each cluster. Its first share `warm_up` is not counted."""
        steps = np.minimum(least_steps(self._sizes), max_steps)
        share = self._in_time(steps.sum()) / max(steps.sum(), 1)
        self._run(min(warm_up, share / 2) * steps, False)
        steps *= 1 - warm_up
        self._run(steps * (self._in_time(steps.sum()) / max(steps.sum(), 1)), True)

    def finish(self, goal: float, max_steps: Floats, total: float) -> None:
        """Run on until each cluster meets the `goal` or has taken its `max_steps`, or all together have taken `total`.

        Where the steps or the time do not suffice for all, they go to the clusters with the worst estimates.
        """
        max_steps, hopeless = np.minimum(max_steps, CHAINS * _LONGEST), _HOPELESS * least_steps(self._sizes)
        while (short := self.estimates > goal).any():
            done = self.steps
            short &= ((self.estimates < 1) | (done < hopeless)) & (done < max_steps)
            wanted = np.maximum(steps_to_reach(goal, self.estimates, done), done / _SHORT_RUN) * short
            wanted = np.minimum(wanted, np.maximum(max_steps - done, 0))
            room = self._in_time(min(wanted.sum(), max(total - done.sum(), 0)))
            steps = self._stride * wanted if room >= wanted.sum() else np.minimum(self._level(short, room), wanted)
            steps = np.minimum(steps, _LONGEST_RUN * done)
            steps *= steps >= done / _FUTILE_RUN
            if not steps.any():
                return
            self._run(steps, True)

    def _in_time(self, steps: float) -> float:
        """Return how many of these steps are predicted to fit the time that is left."""
        operations = self._step * steps
        room = self._budget.deadline.fit(self._work, operations)
        return steps if room >= operations else room / self._step

    def _level(self, short: Flags, room: float) -> Floats:
        """Share `room` steps among the clusters flagged `short`, so that the largest predicted estimate is least."""
        order = np.flatnonzero(short)[np.argsort(-self.estimates[short], kind="stable")]
        done, squares = self.steps[order], self.estimates[order] ** 2
        level = (np.cumsum(done * squares) / (room + np.cumsum(done) + 1)).max()
        return np.maximum(steps_to_reach(math.sqrt(level), self.estimates, self.steps), 0) * short

    def _run(self, steps: Floats, counted: bool) -> None:
        """Advance each cluster by its `steps` and, if they are `counted`, update the estimates."""
        each, budget = np.ceil(steps / CHAINS).astype(np.int64), self._budget
        budget.spend(_RUN)
        with budget.deadline.attempt(1, self._work, self._step * steps.sum()):
            budget.run([partial(self._advance, row, each, counted) for row in range(len(self._taken))])
        self.steps = self._taken.sum(axis=0, dtype=np.float64)
        if counted:
            # Count as if every chain had run only as far as the slowest. Before the end of a first run the spread says
            # little, so the term for unseen states is raised.
            fewest = np.maximum(len(self._taken) * self._taken.min(axis=0), 1)
            unseen = _UNSEEN * self._sizes / fewest * np.maximum(least_steps(self._sizes) / fewest, 1)
            self.estimates = np.minimum(_ERRORS * self._measure() + unseen, 1.0)
            budget.check()


def seeds(seed: int) -> NDArray[np.uint64]:
    """Derive a random generator's state for each chain from the request's seed."""
    return np.asarray(np.random.SeedSequence(seed).generate_state(CHAINS, np.uint64), np.uint64)


@leaf
def moments(values: Floats) -> tuple[float, float]:
    """Return the mean of independent values, and the variance of that mean."""
    mean = squares = 0.0
    for index in range(values.size):
        mean += values[index]
    mean /= values.size
    for index in range(values.size):
        squares += (values[index] - mean) ** 2
    return mean, squares / (values.size * (values.size - 1))
