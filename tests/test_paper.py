"""What the paper's five other methods have in common, and a tiny run of its experiments."""

import numpy as np
import pytest

import assocd
from assocd.core.budget import LEFT, Budget, Interrupted
from assocd.core.errors import InvalidProblemError, TooCostlyError
from assocd.core.limits import Limits
from assocd.pipeline import answer
from benchmarks.paper import design, summary, tables, trials
from benchmarks.paper.__main__ import main
from benchmarks.scenes import grid, paper_error
from tests.references import random_problem

METHODS = ["mcmc", "correlation_decay", "lmipda", "baa", "fractional_bp"]
FIELDS = {"lmipda_detection_probability": 0.6, "mcmc_steps": 2000, "max_iterations": 200}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", ["linear", "log"])
def test_any_weights_give_probabilities(method, scale):
    rng = np.random.default_rng(9)
    for _ in range(60):
        parts = random_problem(rng, most=6, decades=308)
        if scale == "log":
            parts = [np.where(part > 0, rng.uniform(-9000, 9000, part.shape), -np.inf) for part in parts]
        result = assocd.solve(
            parts[0], miss_weights=parts[1], clutter_weights=parts[2], scale=scale, method=method, **FIELDS
        )
        for values in (result.marginals, result.miss_probabilities, result.clutter_probabilities):
            assert ((values >= 0) & (values <= 1)).all()
        np.testing.assert_allclose(result.marginals.sum(axis=1) + result.miss_probabilities, 1, rtol=1e-14)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(0, 0), (0, 2), (2, 0), (2, 2)])
def test_no_pairs(method, shape):
    result = assocd.solve(np.zeros(shape), method=method, **FIELDS)
    assert [*result.miss_probabilities, *result.clutter_probabilities] == [1] * sum(shape)


@pytest.mark.parametrize("method", METHODS[1:])
def test_clusters_do_not_affect_one_another(method):
    rng = np.random.default_rng(10)
    blocks, weights = rng.uniform(0.1, 5, (3, 3, 4)), np.zeros((9, 12))
    for index, block in enumerate(blocks):
        weights[index::3, index::3] = block
    together = assocd.solve(weights, method=method, **FIELDS)
    assert together.cluster_counts == {method: 3}
    for index, block in enumerate(blocks):
        alone = assocd.solve(block, method=method, **FIELDS)
        assert np.array_equal(together.marginals[index::3, index::3], alone.marginals)


@pytest.mark.parametrize(
    ("method", "field", "node"),
    [(method, "miss_weights", "track 1") for method in METHODS[:3]]
    + [(method, "clutter_weights", "measurement 1") for method in METHODS[:4]],
)
def test_a_weight_of_0_is_refused_with_a_method_that_takes_it(method, field, node):
    with pytest.raises(InvalidProblemError, match=f'{node} must be assigned, which {method} cannot.*"exact"'):
        assocd.solve(np.ones((2, 2)), method=method, **{field: [1, 0]}, **FIELDS)


@pytest.mark.parametrize("method", METHODS)
def test_work_is_refused_past_the_limit(method):
    with pytest.raises(TooCostlyError, match=f"{method}.*ASSOCD_MAX_OPERATIONS"):
        assocd.solve(np.ones((9, 9)), method=method, limits=Limits(max_operations=1000), **FIELDS)


@pytest.mark.parametrize("method", METHODS)
def test_work_stops_soon_after_the_meter_runs_out(method):
    fields = {"weights": np.ones((30, 30)), "method": method, **FIELDS, "mcmc_steps": 10**7, "decay_depth": 3}
    whole = Budget(Limits(), 10**12)
    answer(fields, whole)
    half = (10**12 - int(whole.meter[LEFT])) // 2
    budget = Budget(Limits(), half)
    with pytest.raises(Interrupted):
        answer(fields, budget)
    assert -half / 10 < budget.meter[LEFT] < 0


@pytest.mark.slow
def test_the_command_runs_and_redraws(tmp_path, capsys):
    main(["--quick", "--workers", "1", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    saved = summary.load(tmp_path / "paper-summary.json")
    assert [(row.case, row.x) for row in saved.rows] == [(point.case, point.x) for point in design.points(quick=True)]
    for row in saved.of("baseline"):
        errors = {name: score.error for name, score in row.scores.items()}
        assert errors["auto"] < 1e-12 < errors["BP"] < errors["correlation decay 3"]
        assert errors["BP as published"] == pytest.approx(errors["BP"], abs=2e-3)
    assert "| MCMCDA 1e7 | 1 | 1 | 1 |" in printed

    plots = list(tmp_path.glob("*.png"))
    assert len(plots) == 5
    plots[0].unlink()
    main(["--redraw", "--output", str(tmp_path)])
    assert capsys.readouterr().out == printed
    assert plots[0].read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("arguments", [["--trials", "0"], ["--seed", "-1"], ["--redraw"]])
def test_bad_arguments_are_named(arguments, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([*arguments, "--output", str(tmp_path)])
    assert arguments[0] in capsys.readouterr().err.split("error:")[1]


def test_the_reference_falls_back_to_a_chain(monkeypatch):
    weights = grid(2, 3, 1).dense()
    exact = trials.reference(weights, 1, 0)
    monkeypatch.setattr(trials, "REFERENCE_EFFORT", 0)
    monkeypatch.setattr(trials, "REFERENCE_STEPS", 10**6)
    sampled = trials.reference(weights, 1, 0)
    assert (exact.exact, sampled.exact) == (True, False)
    assert 0 < paper_error(sampled, exact) < 0.02


def test_the_plotted_bounds_are_the_papers_with_one_side_contracting():
    goal, distance = np.log1p(1e-3) / 2, np.log(301)
    closed_form = 1 + np.ceil(np.log(goal / distance) / np.log(np.log((1 + 300 * 301) / 301) / distance))
    computable = 1
    while distance > goal:
        distance, computable = np.log((1 + 300 * np.exp(distance)) / 301), computable + 1
    found = tables.bounds_on_iterations(300)[:, 0]
    assert found[0] == closed_form
    assert computable <= found[1] <= 1.01 * computable  # long counts are made in strides
