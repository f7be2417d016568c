"""The interface of a method on pairs: a module with `solve(given: SolverInput) -> Layout`.

`solve` returns a layout whose beliefs it has filled in for every cluster. That is the layout of the problem itself or,
if the method has dropped pairs, of what is left.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from importlib import import_module
from typing import NamedTuple

from assocd.core.budget import Budget
from assocd.core.deadline import IN_TIME, LAYING_OUT
from assocd.core.methods import ANYTIME, METHODS
from assocd.core.options import Options
from assocd.core.problem import Problem
from assocd.graph.layout import Layout, lay_out

_SOLVING = 1.5  # the time that a first answer is expected to take, as a multiple of the time that the layout took


class SolverInput(NamedTuple):
    """A checked problem, with the options and the budget to solve it under."""

    problem: Problem
    options: Options
    budget: Budget
    layout: Layout | None = None  # the layout of `problem`, if the caller has already made it

    def lay_out(self) -> Layout:
        """Return the layout of the whole problem: the caller's if there is one, and otherwise a new one."""
        return self.layout or lay_out(self.problem, self.budget)


Solver = Callable[[SolverInput], Layout]


@cache
def solver_for(method: str) -> Solver:
    """Return the `solve` function of a method. Its module is imported on first use."""
    solve: Solver = import_module(f"assocd.solvers.{METHODS[method].module}").solve
    return solve


def on_whole_layout(fill: Callable[[Layout, Options, Budget], None]) -> Solver:
    """Make the `solve` of a method that drops no pairs, from a function that fills in a layout's beliefs.

    A method in `ANYTIME` must keep a time limit by itself. Any other is refused when the time is up.
    """

    def solve(given: SolverInput) -> Layout:
        method, deadline = given.options.method, given.budget.deadline
        with deadline.required(LAYING_OUT, then=_SOLVING):
            layout = given.lay_out()
        with nullcontext() if method in ANYTIME else deadline.required(f'method "{method}"', IN_TIME):
            fill(layout, given.options, given.budget)
        return layout

    return solve
