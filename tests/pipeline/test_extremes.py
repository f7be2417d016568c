"""Every option at its extremes, on ordinary and extreme weights: an answer is finite, sums to 1 and knows its error.

EXTREME_SEEDS=2000 makes the run longer.
"""

import os
from dataclasses import replace

import numpy as np
import pytest

import assocd
from assocd.core.methods import ESTIMATING, METHODS
from assocd.wire.documents import encode_result
from tests.clocks import LeapingClock
from tests.references import enumerate_hypotheses, marginals_by_subsets, random_hypotheses

SEEDS = range(int(os.environ.get("EXTREME_SEEDS", 40)))
OPTIONS = {
    "max_iterations": [1, 2, 5, 1_000],
    "effort": [0, 1e-6, 0.002, 0.03, 10_000],
    "target_error": [1, 1, 0.5, 0.02, 1e-300],
    "tolerance": [1e-300, 0.5, 1e300],
}
LIMITS = {
    "max_table_bytes": [1, 500, 3_000, 30_000, 1 << 30, 1 << 30],
    "max_operations": [1_000, 100_000, 20_000_000, 20_000_000, 20_000_000],
}
LOG_WEIGHTS = {
    "ordinary": lambda rng, shape: rng.normal(0, 2, shape),
    "a few heavy": lambda rng, shape: np.log(1e3 * rng.random(shape) ** 8),
    "ties": lambda rng, shape: np.log(rng.choice([1, 9], shape)),
    "all heavy": lambda rng, shape: rng.normal(rng.choice([5, 14, 50, 600]), rng.choice([0, 0.1, 1]), shape),
    "decades apart": lambda rng, shape: rng.normal(100, 60, shape),
    "any double": lambda rng, shape: rng.uniform(-700, 700, shape),
    "ties past any double": lambda rng, shape: 1e4 * np.round(rng.normal(size=shape)),
}


@pytest.fixture
def answers(monkeypatch):
    """The answers to a problem under several draws of the options. Each is finite; the rest were refused by name."""
    clock = LeapingClock(monkeypatch)

    def solve(rng, fields, methods, refusals=()):
        for method in methods:
            options = {name: rng.choice(values).item() for name, values in OPTIONS.items() if rng.random() < 0.65}
            options.setdefault("max_iterations", 300 if method == "bp_plain" else None)  # which is slow to give up
            limits = assocd.Limits(**{name: rng.choice(values).item() for name, values in LIMITS.items()})
            if rng.random() < 0.3:
                options["time_limit_ms"] = 2_000
            clock.forget()
            clock.leap(np.exp(rng.uniform(3, 6)), 4_000)
            try:
                result = assocd.solve(**fields, **options, method=method, limits=limits, include_clusters=True)
            except (assocd.TooCostlyError, assocd.DeadlineExceededError, *refusals) as refusal:
                assert "finite value" not in refusal.detail  # noqa: PT017
                continue
            assert b"null" not in encode_result(result)  # which is how NaN and infinity are written
            assert result.target_met in (None, (result.error_estimate or 0) <= options.get("target_error", 0.05))
            yield method, result

    return solve


def matrix_problem(rng, kind, least, most):
    """Log weights. It is feasible, since the pairs on the diagonal exist and any other node may be left out."""
    n, m = rng.integers(least, most + 1, 2)
    m = rng.choice([n, m])
    logs = LOG_WEIGHTS[kind](rng, (n, m))
    logs[(rng.random((n, m)) < rng.choice([0, 0, 0.4, 0.7])) & ~np.eye(n, m, dtype=bool)] = -np.inf
    required = (rng.random(k) < rng.choice([0, 0, 0, 0.5, 1]) * (np.arange(k) < min(n, m)) for k in (n, m))
    miss, clutter = (np.where(each, -np.inf, 0) for each in required)
    return {"weights": logs, "miss_weights": miss, "clutter_weights": clutter, "scale": "log"}


def assert_sums(fields, method, result):
    for values in (result.marginals, result.miss_probabilities, result.clutter_probabilities):
        assert np.all((values >= 0) & (values <= 1))
    np.testing.assert_allclose(result.marginals.sum(axis=1) + result.miss_probabilities, 1, rtol=0, atol=1e-9)
    has_zeros = np.isinf([*fields["miss_weights"], *fields["clutter_weights"]]).any()
    if method in ESTIMATING and not (result.time_limit_reached and has_zeros):  # as docs/time-limits.md says
        within = 1e-3 if "bp" in result.cluster_counts else 1e-9
        np.testing.assert_allclose(result.marginals.sum(axis=0) + result.clutter_probabilities, 1, rtol=0, atol=within)


def assert_covered(errors):
    """`errors` has each answer's true error and its result. A bound must hold always, and an estimate nearly so."""
    assert all(error <= result.error_bound + 1e-8 for error, result in errors if result.error_bound is not None)
    assert all(error <= 1e-8 for error, result in errors if result.exact)
    estimated = [(error, result.error_estimate) for error, result in errors if 0 < (result.error_estimate or 0) < 1]
    assert len(estimated) >= len(SEEDS) / 10
    assert sum(error > estimate + 1e-8 for error, estimate in estimated) <= 0.05 * len(estimated)
    assert all(error <= 3 * estimate + 1e-8 for error, estimate in estimated)


def test_pairs_against_the_true_marginals(answers):
    errors = []
    for seed in SEEDS:
        for index, kind in enumerate(LOG_WEIGHTS):
            rng = np.random.default_rng([seed, index])
            fields = matrix_problem(rng, kind, 2, 11)
            truth = marginals_by_subsets(fields["weights"], fields["miss_weights"], fields["clutter_weights"])
            for method, result in answers(rng, fields, ["auto"] * 4 + [rng.choice(["exact", "sample", "bp"])]):
                assert_sums(fields, method, result)
                found = result.marginals, result.miss_probabilities, result.clutter_probabilities
                errors.append((max(np.abs(ours - true).max() for ours, true in zip(found, truth)), result))
    assert_covered(errors)


@pytest.mark.parametrize("kind", LOG_WEIGHTS)
def test_pairs_that_are_too_many_for_any_exact_answer(answers, kind):
    stages = set()
    for seed in SEEDS:
        rng = np.random.default_rng([seed, 100])
        fields = matrix_problem(rng, kind, 12, 70)
        for method, result in answers(rng, fields, ["auto"] * 3):
            assert_sums(fields, method, result)
            stages.update(result.cluster_counts)
    assert stages >= {"bp", "refined_bp"}


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ESTIMATING])
def test_the_methods_that_have_no_estimate(answers, method):
    own, count = {"lmipda_detection_probability": 0.9, "mcmc_steps": 1_000, "decay_depth": 2}, 0
    for seed in SEEDS:
        rng = np.random.default_rng([seed, 200])
        fields = matrix_problem(rng, rng.choice(list(LOG_WEIGHTS)), 2, 7)
        for _, result in answers(rng, fields | own, [method], [assocd.InvalidProblemError]):
            assert_sums(fields, method, result)
            count += 1
    assert count >= len(SEEDS) / 10


def test_hypotheses_against_enumeration(answers):
    errors = []
    for seed in SEEDS:
        for decades in (2, 30, 300):
            rng = np.random.default_rng([seed, decades])
            tracks, sets, weights, clutter, count = problem = random_hypotheses(rng, decades, rng.choice([0, 0.2]))
            if (truth := enumerate_hypotheses(*problem)) is None:
                continue
            part = {"tracks": tracks, "measurements": sets, "weights": weights}
            fields = {"hypotheses": part, "clutter_weights": clutter, "track_count": count}
            for _, result in answers(rng, fields, ["auto", "auto", "sample"]):
                np.testing.assert_allclose(np.bincount(tracks, result.hypothesis_probabilities), 1, rtol=0, atol=1e-9)
                errors.append((np.abs(result.hypothesis_probabilities - truth[0]).max(), result))
    assert_covered(errors)


def scene(rng):
    """Close tracks and two sensors, in a unit of length from 1e-60 to 1e60, with clutter from none to dense."""
    n, unit = rng.integers(1, 8), 10.0 ** rng.choice([-60, 0, 0, 60])
    means, spreads = unit * rng.normal(size=(n, 2)), unit**2 * np.tile(np.eye(2), (n, 1, 1))
    sensors = [
        assocd.Sensor(
            measurements=unit * rng.normal(size=(rng.integers(1, 8), 2)),
            measurement_matrix=np.eye(2),
            noise_covariance=unit**2 * rng.choice([1e-12, 0.1, 1e12]) * np.eye(2),
            detection_probability=rng.choice([0, 1e-300, 0.5, 0.99, 1]),
            clutter_density=rng.choice([1e-150, 1e-6, 0.1, 1e150]) / unit**2,
            birth_density=rng.choice([0, 1e-3]) / unit**2,
        )
        for _ in range(2)
    ]
    return assocd.Multisensor(means, spreads, sensors, rng.choice([0, 1e-300, 0.5, 1, 1], n))


@pytest.mark.parametrize("form", ["gaussian", "joint", "sequential"])
def test_scenes(answers, form):
    count = 0
    for seed in SEEDS:
        rng = np.random.default_rng([seed, 300])
        given = replace(scene(rng), fusion=form, posterior=rng.choice(["track", "set"]))
        if form == "gaussian":
            seen, names = vars(given.sensors[0]), ("measurements", "detection_probability", "clutter_density")
            given = assocd.Gaussian(
                given.means,
                given.covariances,
                *map(seen.get, names),
                existence_probabilities=given.existence_probabilities,
            )
        for _, result in answers(rng, {"weights": given}, ["auto", "auto", "sample"], [assocd.TooLargeError]):
            edges, clutter, existences = result.edges, result.clutter_probabilities, result.existence_probabilities
            used = np.bincount(edges.measurements, edges.probabilities, clutter.size)
            np.testing.assert_allclose(used + clutter, 1, rtol=0, atol=1e-3)
            assert np.all((existences >= 0) & (existences <= 1))
            count += 1
    assert count >= len(SEEDS) / 2
