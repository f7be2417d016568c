"""The problems of a batch: their order, and how they share the work and the time."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from assocd.core import clock
from assocd.core.budget import BatchTooLargeError, Budget
from assocd.core.deadline import too_late
from assocd.core.errors import AssocdError, DeadlineExceededError
from assocd.inputs.batches import stack_key
from assocd.inputs.ranks import turn_of
from assocd.inputs.reading import Fields
from assocd.pipeline.outcomes import Outcome, Parsed, Syntax, solve_parsed
from assocd.pipeline.stacks import solve_stack
from assocd.wire.documents import error_document
from assocd.wire.parcels import Parcel

_LEAST_STACK, _STACK = 6, 250  # problems; fewer are quicker alone, and more would hold the interpreter too long
_GAIN = 2.0  # times its first time that a problem must have, to be worth solving again
_REFUSED = 2.0  # the doubt about a problem that had no time for an answer, beside estimates of at most 1


class Batch:
    """Every time limit in it counts from the clock's reading `began`."""

    def __init__(self, problems: Sequence[Parsed], syntax: Syntax, budget: Budget, began: int) -> None:
        self._problems, self._syntax, self._budget, self._began = problems, syntax, budget, began
        self._entries = [list[bytes]()] * len(problems)
        self._outcomes: dict[int, Outcome] = {}
        self._stacked: list[Outcome] = []  # summed, since there can be thousands
        self._doubts: dict[int, float] = {}  # about those that more time might improve
        self._late: dict[float, list[bytes]] = {}  # the entry for each limit that has passed

    def solve(self) -> tuple[list[bytes], list[Outcome]]:
        """Small problems go in stacks. The rest go by their limits and then the least needy first, since they share."""
        budget, syntax = self._budget, self._syntax
        budget.problems = len(self._problems)
        self._solve_stacks()
        turns = sorted(
            (problem.turn if isinstance(problem, Parcel) else turn_of(problem), index)
            for index, problem in enumerate(self._problems)
            if not self._entries[index]
        )
        limits = {index: limit for (limit, _), index in turns}
        taken: dict[int, float] = {}
        for done, ((index, limit), share) in enumerate(zip(limits.items(), _shares(list(limits.values())))):
            if limit == math.inf and self._doubts:
                self._solve_again(limits, taken)
            budget.waiting, budget.earlier = len(limits) - done, budget.approximated
            start = self._left(limit)
            self._entries[index] = self._entry(index, share) if start > 0 else self._too_late(limit)
            taken[index] = start - self._left(limit)
        self._solve_again(limits, taken)

        pieces = [syntax.open_batch(len(self._entries))]
        for index, entry in enumerate(self._entries):
            pieces += syntax.separator if index else b"", *entry
        pieces.append(syntax.close_batch)
        return pieces, [*self._stacked, *self._outcomes.values()]

    def _solve_stacks(self) -> None:
        stacks: dict[Hashable, dict[int, Fields]] = {}
        for index, problem in enumerate(self._problems):
            fields = problem.open(self._budget) if isinstance(problem, Parcel) and problem.is_small else problem
            if type(fields) is dict and (key := stack_key(fields)) is not None:
                stacks.setdefault(key, {})[index] = fields
                if len(stacks[key]) == _STACK:
                    self._solve_stack(stacks.pop(key))
        for stack in stacks.values():
            if len(stack) >= _LEAST_STACK:
                self._solve_stack(stack)

    def _solve_stack(self, stack: dict[int, Fields]) -> None:
        syntax, indices, clusters = self._syntax, list(stack), 0
        for place, fields in solve_stack(list(stack.values()), self._budget, self._began):
            self._entries[indices[place]] = [syntax.open_entry + syntax.dumps(fields) + syntax.close_entry]
            clusters += fields["cluster_counts"].get("exact", 0)
            if fields.get("time_limit_reached"):
                self._stacked.append(Outcome({}, cut_short=True))
        if clusters:
            self._stacked.append(Outcome({"exact": clusters}))

    def _solve_again(self, limits: dict[int, float], taken: dict[int, float]) -> None:
        """Time that the easy problems left over goes to the worst of those that were cut short."""
        doubts, self._doubts = self._doubts, {}
        chosen, longest, shortest = list[int](), 0.0, math.inf
        for index in sorted(doubts, key=doubts.__getitem__, reverse=True):
            most, least = max(longest, taken[index]), min(shortest, self._left(limits[index]))
            if _GAIN * most * (len(chosen) + 1) <= least:
                chosen.append(index)
                longest, shortest = most, least
        for done, index in enumerate(chosen):
            first = self._outcomes.pop(index, None)
            with self._budget.counting_afresh():
                entry = self._entry(index, 1 / (len(chosen) - done))
            if self._doubts.pop(index, 0.0) <= doubts[index] and (index in self._outcomes or not first):
                self._entries[index] = entry
            elif first:
                self._outcomes[index] = first

    def _entry(self, index: int, share: float) -> list[bytes]:
        syntax, budget = self._syntax, self._budget
        try:
            pieces, outcome = solve_parsed(self._problems[index], syntax, budget, self._began, share)
        except BatchTooLargeError:
            raise
        except AssocdError as error:
            budget.check()
            error.__traceback__ = None  # breaks a cycle through the problem
            if isinstance(error, DeadlineExceededError):
                self._doubts[index] = _REFUSED
            return [syntax.dumps({"error": error_document(error, f"/problems/{index}")})]
        self._outcomes[index] = outcome
        if outcome.cut_short and not outcome.target_met:
            self._doubts[index] = 1.0 if outcome.error_estimate is None else outcome.error_estimate
        return [syntax.open_entry, *pieces, syntax.close_entry]

    def _left(self, limit: float) -> float:
        """Milliseconds."""
        return limit if limit == math.inf else limit - (clock.CLOCK.now() - self._began) / 1e6

    def _too_late(self, limit: float) -> list[bytes]:
        if limit not in self._late:
            refusal = DeadlineExceededError(too_late(limit, "this whole batch", "raise it, or split the batch").detail)
            self._late[limit] = [self._syntax.dumps({"error": error_document(refusal)})]
        return self._late[limit]


def _shares(limits: list[float]) -> list[float]:
    """For problems in the order of their limits: the share that each may have of its own time that is left.

    Those with one limit share it equally, and one with a far later limit takes little from the rest.
    """
    urgencies = 1 / np.clip([limit for limit in limits if limit < math.inf], 1e-6, None)
    return [*(urgencies / np.cumsum(urgencies[::-1])[::-1]).tolist(), *[1.0] * (len(limits) - urgencies.size)]
