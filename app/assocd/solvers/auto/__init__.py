"""The method `auto` for pairs: exact where that is cheap, and elsewhere BP, improved by patches and by sampling.

`stages` has the stages. `patches` solves each track's neighbourhood, from the pairs that `strong` selects and
with the tables of `subsets`, and `patch_errors` estimates the error of that. `blending` mixes a sample into the
patches. `consistency` makes the probabilities sum to 1.
"""

from assocd.graph.layout import Layout
from assocd.solvers import ladder
from assocd.solvers.auto.stages import PairStages
from assocd.solvers.protocol import SolverInput

_LADDER = ladder.Ladder[PairStages](
    (
        (ladder.SWEEP, PairStages.sweep),
        (ladder.GUESS, PairStages.guess),
        (ladder.REFINE, PairStages.refine),
        (ladder.WIDEN_IF_CHEAPER, PairStages.widen_if_cheaper),
        (ladder.SAMPLE, PairStages.sample),
        (ladder.WIDEN, PairStages.widen),
    ),
    PairStages.is_done,
)


def solve(given: SolverInput) -> Layout:
    stages = PairStages(given)
    _LADDER.climb(stages, given.options, given.budget)
    return stages.finish()
