"""Whatever goes wrong in a solver, no form's answer leaves with a number that is not finite."""

import math

import numpy as np
import pytest

import assocd
from assocd.pipeline import fusion, hypotheses, pairs, stacks
from tests.pipeline.test_batches import run
from tests.problems import FORMS


@pytest.mark.parametrize("fault", [math.nan, math.inf])
@pytest.mark.parametrize("place", ["pairs", "left_out", "estimate", "log_partition"])
@pytest.mark.parametrize("form", ["weights", "edges", "gaussian"])
def test_pairs(monkeypatch, form, place, fault):
    def spoil(layout, options):
        figures = layout.beliefs.figures
        if place == "log_partition":
            figures[place] = math.inf  # NaN means that the method has none
        elif place == "estimate":
            figures["estimate"] = figures["error"] = fault
        else:
            getattr(layout.beliefs, place)[0] = fault
        return collect(layout, options)

    collect = pairs.collect
    monkeypatch.setattr(pairs, "collect", spoil)
    with pytest.raises(assocd.InvalidProblemError, match="without a finite value; use another method"):
        assocd.solve(**FORMS[form] | {"best_assignments": 0})


def test_hypotheses(monkeypatch):
    def spoil(*arguments):
        solution = solve_lists(*arguments)
        solution.probabilities[:] = math.nan
        return solution

    solve_lists = hypotheses.solve_lists
    monkeypatch.setattr(hypotheses, "solve_lists", spoil)
    with pytest.raises(assocd.InvalidProblemError, match="probabilities without a finite value"):
        assocd.solve(**FORMS["hypotheses"])


def test_the_set_fit(monkeypatch):
    monkeypatch.setattr(fusion, "fit_set", lambda own, *_: own._replace(means=math.nan * own.means))
    scene = FORMS["multisensor"]["multisensor"] | {"posterior": "set"}
    with pytest.raises(assocd.InvalidProblemError, match="posterior_means without a finite value"):
        assocd.solve(multisensor=scene)


def test_a_problem_that_fails_in_a_stack_is_solved_alone(monkeypatch):
    def spoil(clusters, plan, budget, beliefs):
        swept = sweep(clusters, plan, budget, beliefs)
        beliefs.pairs[0] = math.nan
        return swept

    sweep = stacks.sweep_in_time
    monkeypatch.setattr(stacks, "sweep_in_time", spoil)
    entries, _ = run([{"weights": [[1, 2]]}] * 10)
    np.testing.assert_allclose([entry["result"]["marginals"] for entry in entries], [[[0.25, 0.5]]] * 10)
