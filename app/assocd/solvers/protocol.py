"""What every method on pairs provides: a module with `solve(given: SolverInput) -> Layout`.

It returns a layout whose beliefs it has filled in for every cluster: that of the problem, or of a pruned one.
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


class SolverInput(NamedTuple):
    problem: Problem
    options: Options
    budget: Budget
    layout: Layout | None = None  # the problem's own, if the caller has needed it

    def lay_out(self) -> Layout:
        return self.layout or lay_out(self.problem, self.budget)


Solver = Callable[[SolverInput], Layout]


@cache
def solver_for(method: str) -> Solver:
    """Its module is imported on first use."""
    solve: Solver = import_module(f"assocd.solvers.{METHODS[method].module}").solve
    return solve


def on_whole_layout(fill: Callable[[Layout, Options, Budget], None]) -> Solver:
    """For a method that prunes nothing. Unless it is `ANYTIME`, a time limit ends it with a refusal."""

    def solve(given: SolverInput) -> Layout:
        method, deadline = given.options.method, given.budget.deadline
        with deadline.required(LAYING_OUT, then=1.5):
            layout = given.lay_out()
        with nullcontext() if method in ANYTIME else deadline.required(f'method "{method}"', IN_TIME):
            fill(layout, given.options, given.budget)
        return layout

    return solve
