"""`auto`: exact where that is cheap. Elsewhere BP and exact patches, and a sample where those are in doubt."""

from assocd.core.budget import Budget
from assocd.core.options import Options
from assocd.core.problem import Problem
from assocd.graph.dropping import Thinning
from assocd.graph.layout import Layout
from assocd.solvers.auto.stages import PairStages
from assocd.solvers.ladder import climb


def thin_and_solve(problem: Problem, options: Options, budget: Budget) -> tuple[Layout, Thinning | None]:
    stages = PairStages(problem, options, budget)
    climb(stages, options, budget)
    return stages.finish()
