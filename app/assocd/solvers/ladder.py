"""The ladder: a solver's stages, from the cheapest to the costliest, and the loop that shares work and time among them.

Each stage improves the clusters whose estimated error still misses the target. The climb ends when none does, or when
the work or the time is used up. auto/stages.py has the stages for pairs, and hypotheses/stages.py those for hypotheses.
"""

import math
from collections.abc import Callable, Sequence
from typing import Generic, NamedTuple, Protocol, TypeVar

from assocd.core import time_shares
from assocd.core.budget import Budget
from assocd.core.options import Options

# What a request may spend on approximations at effort 1 if it gives neither a target nor a time limit: a few seconds.
_DEFAULT_OPERATIONS = 4e9
_SHARE_OF_LIMIT = 0.45  # of `max_operations`: the most that any request may spend on approximations


class Work(NamedTuple):
    """What a stage may spend."""

    each: float  # on one cluster, in multiples of its allowance
    total: float  # on all clusters together, in operations


class Rung(NamedTuple):
    """A place on the ladder, with the work and the time that a stage gets there."""

    allowances: float  # `Work.each` at effort 1
    time: float  # the share of the time that is left
    # An extra stage is skipped if there is an answer and the request has no work left. If the request gives a target or
    # a time limit, only `Work.total` and the time bound it.
    is_extra: bool = False


SWEEP = Rung(1, time_shares.FIRST_SWEEP)  # solve the cheap clusters exactly
GUESS = Rung(1, time_shares.FIRST_GUESS)  # get a first answer for the others
REFINE = Rung(1, 1)  # improve that answer, and estimate its error
WIDEN_IF_CHEAPER = Rung(10, time_shares.WIDENING_BEFORE_SAMPLE, is_extra=True)  # sweep where sampling would cost more
SAMPLE = Rung(30, 1, is_extra=True)
WIDEN = Rung(10, 1, is_extra=True)  # spend what is left on costlier sweeps


class Climber(Protocol):
    """A solve in progress, as the loop sees it."""

    @property
    def usual(self) -> float:
        """The operations in which sampling usually brings the unfinished clusters to the default target."""

    def has_answer(self) -> bool:
        """Whether every cluster has some answer. Until then no stage is skipped, even if work or time has run out."""


_State = TypeVar("_State", bound=Climber)


class Ladder(NamedTuple, Generic[_State]):
    """One method's stages, as functions of the state of a solve."""

    # In order. Each function improves the state in place, and returns the operations that it spent on approximations.
    stages: Sequence[tuple[Rung, Callable[[_State, Work], float]]]
    is_done: Callable[[_State], bool]  # asked after each stage

    def climb(self, state: _State, options: Options, budget: Budget) -> None:
        """Run the stages in turn, until the state is done, or it has an answer and the work or the time is used up."""
        spent = 0.0
        for (allowances, time, is_extra), stage in self.stages:
            left = operations_left(options, spent, state.usual, budget)
            if state.has_answer() and ((is_extra and not left) or budget.deadline.is_past()):
                break
            each = math.inf if is_extra and options.says_when_to_stop else options.effort * allowances
            with budget.deadline.portion(time):
                spent += stage(state, Work(each, left))
            if self.is_done(state):
                break
        budget.approximated += spent


def operations_left(options: Options, spent: float, usual: float, budget: Budget) -> float:
    """Return the operations that a problem may still spend on approximations.

    The problems of a batch share the request's work. One may have all that is left if that is likely to meet its own
    target, and otherwise an equal share.

    Args:
        spent: the operations that this problem has spent on approximations so far.
        usual: the operations in which such a problem usually reaches the default target.
    """
    left = _SHARE_OF_LIMIT * budget.limits.max_operations
    if not options.says_when_to_stop:
        left = min(left, _DEFAULT_OPERATIONS * options.effort)
    left -= budget.earlier
    if budget.waiting > 1 and spent + usual * options.finer > left:
        left /= budget.waiting
    return max(left - spent, 0.0)
