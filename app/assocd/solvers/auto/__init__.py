"""The method `auto` for pairs: exact where that is cheap, and elsewhere BP, improved by patches and by sampling.

`stages` has the stages in order. `patches` solves each track's neighbourhood, from the pairs that `strong` selects and
with the tables of `subsets`, and `patch_errors` estimates the error of that. `blending` mixes a sample into the
patches. `consistency` makes the probabilities sum to 1.
"""

from assocd.graph.layout import Layout
from assocd.solvers.auto.stages import PairStages
from assocd.solvers.ladder import climb
from assocd.solvers.protocol import SolverInput


def solve(given: SolverInput) -> Layout:
    stages = PairStages(given)
    climb(stages, given.options, given.budget)
    return stages.finish()
