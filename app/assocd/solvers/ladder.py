"""`auto`, for pairs and lists alike: stages that each improve the clusters, until the target, the work or the clock.

docs/methods.md has this as a table.
"""

import math
from typing import NamedTuple, Protocol

from assocd.core import time_shares
from assocd.core.budget import Budget
from assocd.core.options import Options

# The operations of a request in which sampling that nobody asked for must end: a few seconds.
_DEFAULT_OPERATIONS = 4e9


class Work(NamedTuple):
    """What a stage may spend."""

    each: float  # on one cluster, in multiples of its allowance
    total: float  # in operations


class Stages(Protocol):
    """Each stage improves the clusters that still miss the target, and returns the operations that it took."""

    usual: float  # the operations in which sampling usually brings those clusters to the default target

    def has_answer(self) -> bool: ...
    def is_done(self) -> bool: ...
    def sweep(self, work: Work) -> float: ...
    def guess(self, work: Work) -> float: ...
    def refine(self, work: Work) -> float: ...
    def widen_if_cheaper(self, work: Work) -> float: ...
    def sample(self, work: Work) -> float: ...
    def widen(self, work: Work) -> float: ...


class _Rung(NamedTuple):
    stage: str
    allowances: float  # at effort 1
    time: float  # its share of what is left
    is_extra: bool = False  # it runs only while the request has work left, and a target or a limit lifts its allowances


_LADDER = (
    _Rung("sweep", 1, time_shares.FIRST_SWEEP),
    _Rung("guess", 1, time_shares.FIRST_GUESS),
    _Rung("refine", 1, 1),
    _Rung("widen_if_cheaper", 10, time_shares.WIDENING_BEFORE_SAMPLE, is_extra=True),
    _Rung("sample", 30, 1, is_extra=True),
    _Rung("widen", 10, 1, is_extra=True),
)


def climb(stages: Stages, options: Options, budget: Budget) -> None:
    spent = 0.0
    for stage, allowances, time, is_extra in _LADDER:
        left = operations_left(options, spent, stages.usual, budget)
        if stages.has_answer() and ((is_extra and not left) or budget.deadline.is_past()):
            break
        each = math.inf if is_extra and options.says_when_to_stop else options.effort * allowances
        with budget.deadline.portion(time):
            spent += getattr(stages, stage)(Work(each, left))
        if stages.is_done():
            break
    budget.approximated += spent


def operations_left(options: Options, spent: float, usual: float, budget: Budget) -> float:
    """What a problem that has `spent` so many may still spend on approximations.

    `usual` is what such a problem takes to reach the default target. In a batch it may have all that is left if that
    is likely to meet its own target, and otherwise an equal share.
    """
    left = 0.45 * budget.limits.max_operations
    if not options.says_when_to_stop:
        left = min(left, _DEFAULT_OPERATIONS * options.effort)
    left -= budget.earlier
    if budget.waiting > 1 and spent + usual * options.finer > left:
        left /= budget.waiting
    return max(left - spent, 0.0)
