"""The recipes in examples/, against independent values."""

import dataclasses
import itertools
import math
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
from scipy.stats import multivariate_normal

import assocd
from examples import branch_history, cost_tensor, late_scan, missing_yaw, pmbm, shared_error
from tests.manual import ROOT
from tests.mixtures import pairs_of, random_detections, random_tracks, spreads, summed
from tests.references import enumerate_marginals


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("branch_history", "0.075"),
        ("cost_tensor", "0.01787"),
        ("late_scan", "0.398; without: 0.497"),
        ("missing_yaw", "one sensor"),
        ("pmbm", "one by one"),
        ("shared_error", "0.558"),
    ],
)
def test_a_recipe_runs_as_it_is(name, shown, capsys):
    runpy.run_path(str(ROOT / f"examples/{name}.py"), run_name="__main__")
    assert shown in capsys.readouterr().out


def test_a_branch_history():
    # No branch; each alone (6, 2, 4, 1); the first with the third (24). The second and fourth share nothing either (2).
    result = branch_history.solve_branches(branch_history.HISTORY, branch_history.SCORES)
    np.testing.assert_allclose(result.hypothesis_probabilities, np.array([30, 4, 28, 3]) / 40)


def partitions(cost):
    """Each cell's probability, from every way to cover all items once. None if there is none."""
    cells = [cell for cell in np.ndindex(cost.shape) if any(cell) and cost[cell] < np.inf]
    items = {cell: {(axis, index) for axis, index in enumerate(cell) if index} for cell in cells}

    def covers(left):
        if not left:
            yield []
        for cell in cells if left else ():
            if min(left) in items[cell] and items[cell] <= left:
                yield from ([cell, *rest] for rest in covers(left - items[cell]))

    sums, total = np.zeros(cost.shape), 0
    for cover in covers({(axis, index) for axis, size in enumerate(cost.shape) for index in range(1, size)}):
        weight = math.exp(-sum(cost[cell] for cell in cover))
        total += weight
        for cell in cover:
            sums[cell] += weight
    return sums / total if total else None


def test_an_object_that_the_first_list_missed():
    probabilities, _ = cost_tensor.cell_probabilities(cost_tensor.example_cost())
    assert probabilities[1, 1, 1] == pytest.approx(math.e / (1 + math.e + math.e**5))


@pytest.mark.parametrize("lists", [1, 2, 3, 4])
def test_any_cost_tensor(lists):
    rng, recipe, outcomes = np.random.default_rng(lists), cost_tensor.cell_probabilities, set()
    for _ in range(60):
        shape = rng.integers(1, 5 if lists < 4 else 4, lists)
        cost = np.where(rng.random(shape) < rng.choice([0, 0.2, 0.6]), np.inf, rng.normal(0, 3, shape))
        outcomes.add((expected := partitions(cost)) is None)
        if expected is None:
            with pytest.raises(assocd.InfeasibleError):
                recipe(cost)
        else:
            np.testing.assert_allclose(recipe(cost)[0], expected, rtol=0, atol=1e-12)
    assert outcomes == {True, False}


@pytest.mark.parametrize("wrong", [np.nan, -np.inf])
@pytest.mark.parametrize("cell", [(0, 1, 1), (0, 0, 1)])
def test_a_cost_that_is_no_cost_is_refused(wrong, cell):
    cost = np.zeros((2, 2, 2))
    cost[cell] = wrong
    with pytest.raises(assocd.InvalidProblemError):
        cost_tensor.cell_probabilities(cost)


def matchings(n, m, weight):
    return sum(math.comb(n, k) * math.perm(m, k) * weight**k for k in range(min(n, m) + 1))


def test_global_hypotheses_on_both_sides_of_what_auto_sweeps():
    weights = np.column_stack([np.ones(15), np.full((15, 16), 10.0)])
    given = weights, [1] * 16, [(set(range(n)), 1 / matchings(n, 16, 10)) for n in (14, 15)]
    np.testing.assert_allclose(pmbm.solve_one_by_one(*given), 0.5, rtol=1e-12)
    found, result = pmbm.solve_together(*given)
    assert np.abs(found - 0.5).max() <= result.error_estimate + 1e-12


def test_global_hypotheses_that_are_too_wide_are_refused():
    with pytest.raises(assocd.TooCostlyError):
        pmbm.solve_one_by_one(np.ones((30, 31)), [1] * 30, [(set(range(30)), 0.5), ({0}, 0.5)])


def test_global_hypotheses_that_are_empty_or_ruled_out():
    recipe, weights = pmbm.solve_one_by_one, np.array([[0, 0], [0.5, 3]])
    found = recipe(weights, [2], [(set(), 0.2), ({0}, 0.4), ({1}, 0.4), ({1}, 0)])
    np.testing.assert_allclose(found, [0.2, 0, 0.8, 0])
    with pytest.raises(ValueError, match="every global"):
        recipe(weights, [2], [({0}, 1)])


@pytest.mark.parametrize("targets", [3, 8, 12])
@pytest.mark.parametrize("seed", range(2))
def test_the_two_pmbm_recipes_agree(targets, seed):
    rng = np.random.default_rng(seed)
    hypotheses = [(set(rng.permutation(targets + 4)[:targets].tolist()), rng.random()) for _ in range(20)]
    given = 5 * rng.random((targets + 4, targets + 1)), [0.3] * targets, hypotheses
    found, result = pmbm.solve_together(*given)
    assert result.target_met
    assert result.exact or targets > 8
    assert np.abs(found - pmbm.solve_one_by_one(*given)).max() <= result.error_estimate + 1e-12


def test_a_pmbms_global_hypotheses():
    totals = []
    for present, prior in pmbm.GLOBAL_HYPOTHESES:
        rows = pmbm.WEIGHTS[sorted(present)]
        totals.append(prior * math.exp(enumerate_marginals(rows[:, 1:], rows[:, 0], pmbm.NEW_OR_CLUTTER).log_partition))
    found, _ = pmbm.solve_together(pmbm.WEIGHTS, pmbm.NEW_OR_CLUTTER, pmbm.GLOBAL_HYPOTHESES)
    np.testing.assert_allclose(found, np.divide(totals, sum(totals)))


def test_the_fusion_example_finds_most_ships(server, data_file, tmp_path):
    scans = tmp_path / "scans.jsonl"
    scans.write_text("\n".join(data_file("solent-scans.jsonl").read_text().splitlines()[:3]))
    command = [sys.executable, ROOT / "examples/fusion.py", scans, "--url", server.url]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    rows = re.findall(r"(\w+) +(\w+) +([\d.]+) +([\d.]+) m ", printed)
    losses, errors = ({tuple(row[:2]): float(row[column]) for row in rows} for column in (2, 3))
    assert len(rows) == 4
    assert losses["joint", "set"] == losses["joint", "track"] <= max(losses.values()) < 1
    assert all(errors[fusion, "set"] < errors[fusion, "track"] for fusion in ("joint", "sequential"))
    assert max(errors.values()) < 25 * math.sqrt(2)  # the camera's own
    assert "3 scans" in printed


def test_the_fusion_example_runs_on_the_file_that_it_names(server):
    program, scans = re.search(r"python (\S+) (\S+)", (ROOT / "examples/fusion.py").read_text()).groups()
    printed = subprocess.check_output([sys.executable, program, scans, "--url", server.url], cwd=ROOT, text=True)
    errors = [float(error) for error in re.findall(r"([\d.]+) m ", printed)]
    assert len(errors) == 4
    assert max(errors) < 40 * math.sqrt(2)  # the priors' own


@pytest.mark.parametrize("text", ["", "{}", "["])
def test_the_fusion_example_names_a_wrong_file(tmp_path, text):
    (tmp_path / "scans").write_text(text)
    finished = subprocess.run([sys.executable, ROOT / "examples/fusion.py", tmp_path / "scans"], capture_output=True)
    assert finished.returncode == 1
    assert b"scans" in finished.stderr
    assert b"Traceback" not in finished.stderr


YAW_NOISE = np.diag([0.1, 0.2, 0.05])


def one_sensor_with_gaps(means, covariances, detections, pd, clutter, share, existences=1):
    """The true marginals, where a target gives at most one detection, and a false yaw is uniform."""
    weights, densities = np.zeros((len(means), len(detections))), np.zeros(len(detections))
    for j, point in enumerate(detections):
        d, part = (2, 1 - share) if np.isnan(point[2]) else (3, share)
        densities[j] = clutter * part / (math.tau if d == 3 else 1)
        for i, (offset, covariance) in enumerate(zip(point - means, covariances + YAW_NOISE)):
            offset[2] = math.remainder(offset[2], math.tau)
            weights[i, j] = existences * pd * part * multivariate_normal(cov=covariance[:d, :d]).pdf(offset[:d])
    return enumerate_marginals(weights, [1 - existences * pd] * len(means), densities).pairs


def two_sensors(means, covariances, detections, *rates, existences=None, **options):
    """Without gates. Also returns the place in `detections` of each measurement."""
    sensors = missing_yaw.as_two_sensors(detections, YAW_NOISE, *rates)
    sensors = [dataclasses.replace(sensor, gate_probability=1) for sensor in sensors]
    scene = assocd.Multisensor(means, covariances, sensors, existence_probabilities=existences)
    return assocd.solve(scene, **options), np.isnan(detections[:, 2]).argsort(kind="stable")


def scene_with_gaps(rng):
    n, m, share = rng.integers(1, 4), rng.integers(5), rng.choice([0, 0.2, 0.7, 1])
    means, detections = (rng.normal(size=(count, 3)) * [1, 1, 3] for count in (n, m))
    detections[rng.random(m) >= share, 2] = np.nan
    return means, spreads(rng, n, 3), detections, rng.choice([0, 0.5, 0.9, 0.999]), rng.choice([1e-3, 0.1]), share


@pytest.mark.parametrize("yaw", [0.2, np.nan])
def test_one_detection_with_or_without_a_yaw(yaw):
    scene = np.zeros((1, 3)), np.eye(3)[None], np.array([[1, 0.5, yaw]]), 0.9, 0.05, 0.7
    np.testing.assert_allclose(pairs_of(two_sensors(*scene)[0]), truth := one_sensor_with_gaps(*scene))
    sensors = missing_yaw.as_two_sensors(scene[2], YAW_NOISE, *scene[3:])
    np.testing.assert_allclose(pairs_of(assocd.solve(assocd.Multisensor(*scene[:2], sensors))), truth, atol=1e-3)
    pair = one_sensor_with_gaps(*scene, existences=0.5).item()
    assert two_sensors(*scene, existences=[0.5])[0].existence_probabilities < pair + (1 - pair) * 0.05 / 0.55


def test_two_sensors_err_only_by_tracks_that_take_a_detection_of_each_kind():
    rng, errors = np.random.default_rng(0), []
    for _ in range(60):
        scene = scene_with_gaps(rng)
        (result, places), truth = two_sensors(*scene, best_assignments=1000), one_sensor_with_gaps(*scene)
        pairs, total = np.zeros(truth.shape), 0
        for event in result.best_assignments:
            if max(map(len, event.measurement_sets)) < 2:
                total += event.probability
                for track, held in enumerate(event.measurement_sets):
                    pairs[track, places[held]] += event.probability
        np.testing.assert_allclose(pairs / total, truth, atol=1e-9)
        errors.append(np.abs(pairs_of(result) - truth[:, places]).max(initial=0))
    assert max(errors) > 0.2


def test_a_wide_variance_for_a_missing_yaw_gives_the_true_marginals():
    rng = np.random.default_rng(1)
    for _ in range(60):
        means, covariances, detections, pd, clutter, _ = scene = scene_with_gaps(rng)
        sensor = dataclasses.replace(missing_yaw.as_one_sensor(detections, YAW_NOISE, pd, clutter), gate_probability=1)
        result = assocd.solve(
            assocd.Multisensor(means, covariances, [sensor], existence_probabilities=[0.8] * len(means))
        )
        np.testing.assert_allclose(pairs_of(result), one_sensor_with_gaps(*scene, existences=0.8), atol=1e-5)


def test_a_late_scan():
    assert late_scan.updated_mean(0.5) == pytest.approx(0.398, abs=5e-4)
    assert late_scan.updated_mean(0) == pytest.approx(0.497, abs=5e-4)


def test_any_late_scan_against_a_state_that_holds_its_process_noise():
    """With x the state now and w the noise since the scan, the state at the scan was inv(F) (x - w)."""
    rng, recipe = np.random.default_rng(2), late_scan.late_sensor
    for _ in range(40):
        n, size, d = rng.integers(1, 4, 3)
        tracks, seen = random_tracks(rng, rng.integers(1, 3, n), size), random_detections(rng, n, rng.integers(4), d)
        slope, move = rng.normal(size=(d, size)), np.eye(size) + np.triu(rng.normal(size=(size, size)), 1)
        noise, jolt = spreads(rng, 1, d)[0], spreads(rng, 1, size, rng.choice([0, 0.1, 3]))[0]
        result = assocd.solve(assocd.Multisensor(**tracks, sensors=[recipe(slope, noise, move, jolt, **seen)]))
        wider = tracks | {
            "means": np.pad(tracks["means"], [(0, 0), (0, size)]),
            "covariances": np.pad(tracks["covariances"], [(0, 0), (0, size), (0, size)]) + np.pad(jolt, (size, 0)),
        }
        then = np.linalg.solve(move, np.hstack([np.eye(size), -np.eye(size)]))
        expected = summed(wider, [seen | {"measurement_matrix": slope @ then, "noise_covariance": noise}])
        np.testing.assert_allclose(pairs_of(result), expected.pairs, atol=1e-9)
        np.testing.assert_allclose(result.posterior_means, expected.posterior_means[:, :size], atol=1e-9)
        np.testing.assert_allclose(
            result.posterior_covariances, expected.posterior_covariances[:, :size, :size], atol=1e-9
        )


def test_landmarks_that_share_an_error():
    truth, found = map(float, re.findall(r"0\.\d+", shared_error.__doc__))
    places, points, events = shared_error.LANDMARKS, shared_error.MEASUREMENTS, {}
    shared, noise = shared_error.SHARED_VARIANCE, shared_error.NOISE_VARIANCE
    pd, clutter = shared_error.DETECTION_PROBABILITY, shared_error.CLUTTER_DENSITY
    for event in itertools.product([None, 0, 1], repeat=2):
        offsets = [points[j] - place for place, j in zip(places, event) if j is not None]
        if (k := len(offsets)) < 2 or event[0] != event[1]:
            density = multivariate_normal(cov=shared + noise * np.eye(k)).pdf(offsets) if k else 1
            events[event] = density * pd**k * ((1 - pd) * clutter) ** (2 - k)
    rights = [sum(weight for event, weight in events.items() if event[i] == i) for i in range(2)]
    assert np.divide(rights, sum(events.values())) == pytest.approx([truth] * 2, abs=5e-4)
    assert pairs_of(shared_error.solve_as_independent()).diagonal() == pytest.approx([found] * 2, abs=5e-4)
