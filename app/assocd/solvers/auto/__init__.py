"""`auto`: exact where that is cheap. Elsewhere BP and exact patches, and a sample where those are in doubt."""

from assocd.graph.layout import Layout
from assocd.solvers.auto.stages import PairStages
from assocd.solvers.ladder import climb
from assocd.solvers.protocol import SolverInput


def solve(given: SolverInput) -> Layout:
    stages = PairStages(given)
    climb(stages, given.options, given.budget)
    return stages.finish()
