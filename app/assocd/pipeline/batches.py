"""The problems of a batch: their order, and how they share the work and the time."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from assocd.core import clock
from assocd.core.budget import BatchTooLargeError, Budget
from assocd.core.deadline import too_late
from assocd.core.errors import AssocdError, DeadlineExceededError
from assocd.inputs.batches import stack_key
from assocd.inputs.priority import priority_of
from assocd.inputs.reading import Fields
from assocd.pipeline.outcomes import Outcome, Parsed, solve_parsed
from assocd.pipeline.stacks import solve_stack
from assocd.wire.formats import AnswerFormat
from assocd.wire.reader import PackedProblem

_LEAST_STACK, _STACK = 6, 250  # problems in a stack: fewer are quicker alone, and more would hold the GIL too long
_GAIN = 2.0  # a problem is solved again only if it can have this many times the time that it first took
_REFUSED = 2.0  # stands for the estimate of a problem that had no time for an answer; others are at most 1


class Batch:
    """Solves the problems of one batch. Every time limit in it counts from the clock's reading `began`."""

    def __init__(self, problems: Sequence[Parsed], answer_format: AnswerFormat, budget: Budget, began: int) -> None:
        self._problems, self._format, self._budget, self._began = problems, answer_format, budget, began
        self._entries = [list[bytes]()] * len(problems)
        self._outcomes: dict[int, Outcome] = {}
        self._stacked: list[Outcome] = []  # of the stacked problems, summed by stack since there can be thousands
        self._improvable: dict[int, float] = {}  # the error estimate of each problem that more time might improve
        self._late: dict[float, list[bytes]] = {}  # the refusal for each time limit that has passed

    def solve(self) -> tuple[list[bytes], list[Outcome]]:
        """Return the answer's bytes, in chunks, and the outcomes for the metrics.

        Small matrices are solved first, in stacks. The other problems go in the order of their time limits, and then of
        their tracks over their squared target. So those that need the least sampling come first, and what they leave of
        the request's work goes to the rest.
        """
        budget = self._budget
        budget.problems = len(self._problems)
        self._solve_stacks()
        order = sorted(
            (problem.priority if isinstance(problem, PackedProblem) else priority_of(problem), index)
            for index, problem in enumerate(self._problems)
            if not self._entries[index]
        )
        limits = {index: limit for (limit, _), index in order}
        taken: dict[int, float] = {}
        for done, ((index, limit), share) in enumerate(zip(limits.items(), _shares(list(limits.values())))):
            if limit == math.inf and self._improvable:
                self._solve_again(limits, taken)
            budget.waiting, budget.earlier = len(limits) - done, budget.approximated
            start = self._left(limit)
            self._entries[index] = self._entry(index, share) if start > 0 else self._too_late(limit)
            taken[index] = start - self._left(limit)
        self._solve_again(limits, taken)
        return self._format.batch(self._entries), [*self._stacked, *self._outcomes.values()]

    def _solve_stacks(self) -> None:
        stacks: dict[Hashable, dict[int, Fields]] = {}
        for index, problem in enumerate(self._problems):
            fields = problem.open(self._budget) if isinstance(problem, PackedProblem) and problem.is_small else problem
            if type(fields) is dict and (key := stack_key(fields)) is not None:
                stacks.setdefault(key, {})[index] = fields
                if len(stacks[key]) == _STACK:
                    self._solve_stack(stacks.pop(key))
        for stack in stacks.values():
            if len(stack) >= _LEAST_STACK:
                self._solve_stack(stack)

    def _solve_stack(self, stack: dict[int, Fields]) -> None:
        indices, clusters = list(stack), 0
        for place, fields in solve_stack(list(stack.values()), self._budget, self._began):
            self._entries[indices[place]] = self._format.result_entry([self._format.dumps(fields)])
            clusters += fields["cluster_counts"].get("exact", 0)
            if fields.get("time_limit_reached"):
                self._stacked.append(Outcome({}, cut_short=True))
        if clusters:
            self._stacked.append(Outcome({"exact": clusters}))

    def _solve_again(self, limits: dict[int, float], taken: dict[int, float]) -> None:
        """Spend leftover time on the worst of the problems that were cut short. Each keeps its better answer.

        `limits` and `taken` give each problem's time limit and the time of its first solve, in milliseconds, by index.
        """
        errors, self._improvable = self._improvable, {}
        chosen, longest, shortest = list[int](), 0.0, math.inf
        for index in sorted(errors, key=errors.__getitem__, reverse=True):
            new_longest, new_shortest = max(longest, taken[index]), min(shortest, self._left(limits[index]))
            if _GAIN * new_longest * (len(chosen) + 1) <= new_shortest:
                chosen.append(index)
                longest, shortest = new_longest, new_shortest
        for done, index in enumerate(chosen):
            first = self._outcomes.pop(index, None)
            with self._budget.counting_afresh():
                entry = self._entry(index, 1 / (len(chosen) - done))
            if self._improvable.pop(index, 0.0) <= errors[index] and (index in self._outcomes or not first):
                self._entries[index] = entry
            elif first:
                self._outcomes[index] = first

    def _entry(self, index: int, share: float) -> list[bytes]:
        """Solve one problem in `share` of its remaining time, and return the bytes of its result or of its error."""
        budget = self._budget
        try:
            chunks, outcome = solve_parsed(self._problems[index], self._format, budget, self._began, share)
        except BatchTooLargeError:
            raise
        except AssocdError as error:
            budget.check()
            error.__traceback__ = None  # breaks a cycle through the problem
            if isinstance(error, DeadlineExceededError):
                self._improvable[index] = _REFUSED
            return self._format.error_entry(error, f"/problems/{index}")
        self._outcomes[index] = outcome
        if outcome.cut_short and not outcome.target_met:
            self._improvable[index] = 1.0 if outcome.error_estimate is None else outcome.error_estimate
        return self._format.result_entry(chunks)

    def _left(self, limit: float) -> float:
        """The milliseconds that are left of a time limit of `limit` milliseconds."""
        return limit if limit == math.inf else limit - (clock.CLOCK.now() - self._began) / 1e6

    def _too_late(self, limit: float) -> list[bytes]:
        if limit not in self._late:
            refusal = DeadlineExceededError(too_late(limit, "this whole batch", "raise it, or split the batch").detail)
            self._late[limit] = self._format.error_entry(refusal)
        return self._late[limit]


def _shares(limits: list[float]) -> list[float]:
    """The fraction of its own remaining time that each problem may use, given the time limits in rising order.

    Problems with the same limit share it equally, and one with a far later limit takes little from the rest.
    """
    urgencies = 1 / np.clip([limit for limit in limits if limit < math.inf], 1e-6, None)
    return [*(urgencies / np.cumsum(urgencies[::-1])[::-1]).tolist(), *[1.0] * (len(limits) - urgencies.size)]
