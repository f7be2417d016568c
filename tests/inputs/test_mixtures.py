"""Tracks that are mixtures, in `gaussian` and `multisensor`."""

import json

import numpy as np
import pytest
from scipy.stats import norm

import assocd
from assocd.inputs.arguments import GAUSSIAN
from assocd.wire.documents import encode_result
from tests.mixtures import (
    moments,
    pairs_of,
    random_detections,
    random_sensor,
    random_tracks,
    spreads,
    summed,
    summed_in_turn,
)
from tests.problems import plain
from tests.servers import ROUTE

WEIGHTS = "existence_probabilities", "posterior_weights"
POSTERIORS = *WEIGHTS, "posterior_means", "posterior_covariances"
FUSIONS = [(1, "joint"), (2, "joint"), (2, "sequential")]
RATES = {"detection_probability": 0.9, "clutter_density": 0.01}
TWO_MODES = {
    "means": [[0], [0]],
    "covariances": [[[1]], [[100]]],
    "component_tracks": [0, 0],
    "component_weights": [0.9, 0.1],
}


def one_dimension(form, tracks=TWO_MODES, **seen):
    """The same problem in either form, since the sensor has no noise."""
    seen = RATES | {"measurements": [[5]]} | seen
    if form == "gaussian":
        return {form: tracks | seen}
    return {form: tracks | {"sensors": [seen | {"measurement_matrix": [[1]], "noise_covariance": [[0]]}]}}


def random_scene(rng, sensors, counts=None):
    tracks = random_tracks(rng, rng.integers(1, 4, rng.integers(1, 4)) if counts is None else counts)
    return tracks, [random_sensor(rng, tracks, rng.choice([0, 1, 2, 2, 4 - sensors])) for _ in range(sensors)]


def assert_agrees(result, expected, names, within=1e-9):
    pairs = pairs_of(expected) if isinstance(expected, assocd.Result) else expected.pairs
    np.testing.assert_allclose(pairs_of(result), pairs, rtol=0, atol=within)
    for name in names:
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=0, atol=within, err_msg=name)


def assert_ranks(result, expected, count):
    found = [
        (tuple(map(tuple, each.measurement_sets or [[j] * (j >= 0) for j in each.measurements.tolist()])), each)
        for each in result.best_assignments
    ]
    assert len(dict(found)) == len(found)
    best = sorted(expected.events.values(), reverse=True)[:count]
    np.testing.assert_allclose([each.probability for _, each in found], best, rtol=1e-9)
    np.testing.assert_allclose([expected.events[sets] for sets, _ in found], best, rtol=1e-9)


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
def test_a_known_value(form):
    result = assocd.solve(**one_dimension(form, gate_probability=1))
    assert result.edges.probabilities == pytest.approx([0.76018], abs=5e-6)
    assert result.posterior_weights == pytest.approx([0.2161, 0.7839], abs=5e-5)


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
def test_a_wide_mode_keeps_a_detection_that_the_matched_gate_loses(form):
    matched = {"means": [[0]], "covariances": [[[0.9 + 0.1 * 100]]]}
    assert not assocd.solve(**one_dimension(form, matched, measurements=[[15]])).edges.tracks.size
    pair = 0.9 * 0.1 * norm.pdf(15, scale=10) / 0.01
    found = assocd.solve(**one_dimension(form, measurements=[[15]])).edges.probabilities
    assert found == pytest.approx([pair / (pair + 1 - 0.9 * 0.9999)])


def test_gaussian_against_every_event():
    rng = np.random.default_rng(0)
    for _ in range(60):
        tracks = random_tracks(rng, counts := rng.integers(1, 4, rng.integers(1, 4)))
        seen = random_detections(rng, counts.size, rng.integers(4), 2)
        expected = summed(tracks, [seen | {"measurement_matrix": np.eye(2)}])
        result = assocd.solve(assocd.Gaussian(**tracks, **seen), best_assignments=6)
        assert_agrees(result, expected, (*WEIGHTS, "log_partition"))
        assert_ranks(result, expected, 6)
        assert (np.diff(result.edges.tracks * 9 + result.edges.measurements) > 0).all()


@pytest.mark.parametrize("count", [1, 2])
def test_joint_fusion_against_every_event(count):
    rng = np.random.default_rng(count)
    for _ in range(50):
        tracks, sensors = random_scene(rng, count)
        result = assocd.solve(assocd.Multisensor(**tracks, sensors=sensors), best_assignments=6)
        assert_agrees(result, expected := summed(tracks, sensors), (*POSTERIORS, "log_partition"))
        assert_ranks(result, expected, 6)


@pytest.mark.parametrize("count", [2, 3])
def test_sequential_fusion_against_every_event_of_each_step(count):
    rng = np.random.default_rng(count)
    for _ in range(30):
        tracks, sensors = random_scene(rng, count)
        result = assocd.solve(assocd.Multisensor(**tracks, sensors=sensors, fusion="sequential"))
        assert_agrees(result, summed_in_turn(tracks, sensors), POSTERIORS)


@pytest.mark.parametrize(("count", "fusion"), FUSIONS)
def test_sampling_comes_near(count, fusion):
    rng, sampled = np.random.default_rng(3), 0
    for _ in range(12):
        tracks, sensors = random_scene(rng, count, [2, 1, 3])
        scene = assocd.Multisensor(**tracks, sensors=sensors, fusion=fusion)
        result = assocd.solve(scene, method="sample", target_error=0.003)
        assert_agrees(result, (summed if fusion == "joint" else summed_in_turn)(tracks, sensors), WEIGHTS, 0.03)
        sampled += not result.exact
    assert sampled


def test_bp_is_exact_with_one_measurement():
    """A track's components make no loop, since they are one node."""
    rng = np.random.default_rng(4)
    for _ in range(15):
        tracks = random_tracks(rng, [3, 2, 2])
        sensors = [random_sensor(rng, tracks, 1)]
        result = assocd.solve(assocd.Multisensor(**tracks, sensors=sensors), method="bp", tolerance=1e-10)
        assert_agrees(result, summed(tracks, sensors), POSTERIORS, 1e-7)


@pytest.mark.parametrize("options", [{"method": "bp"}, {"method": "sample"}, {"prune_below": 0.05}])
def test_gaussian_is_one_sensor_under_any_method(options):
    rng = np.random.default_rng(5)
    tracks = random_tracks(rng, [3, 1, 2, 2]) | {"existence_probabilities": [1, 0.8, 1, 0.5]}
    seen = random_detections(rng, 4, 5, 2)
    fused = assocd.solve(assocd.Multisensor(**tracks, sensors=[seen | {"measurement_matrix": np.eye(2)}]), **options)
    within = 0.03 if options.get("method") == "sample" else 1e-9
    assert_agrees(assocd.solve(assocd.Gaussian(**tracks, **seen), **options), fused, WEIGHTS, within)


def crowd(rng, n, sensors, modes=1):
    """Close tracks, which the set fit changes. Row k n + i is mode k of track i."""
    model = RATES | {"measurement_matrix": np.eye(2), "noise_covariance": 0.05 * np.eye(2)}
    return {
        "means": 0.3 * rng.normal(size=(modes * n, 2)),
        "covariances": spreads(rng, modes * n, 2),
        "existence_probabilities": rng.choice([0.5, 0.9, 1], n),
        "sensors": [model | {"measurements": rng.normal(size=(n, 2))} for _ in range(sensors)],
    }


@pytest.mark.parametrize("posterior", ["track", "set"])
@pytest.mark.parametrize(("count", "fusion"), FUSIONS)
@pytest.mark.parametrize("weights", [[1], [0.25, 0.75], [0, 0.6, 0.4]])
def test_identical_components_give_the_plain_answer(weights, count, fusion, posterior):
    rng, k = np.random.default_rng(6), len(weights)
    for _ in range(5):
        scene = crowd(rng, 3, count) | {"fusion": fusion, "posterior": posterior}
        tracks = rng.permutation(np.arange(3).repeat(k))
        by_row = np.array([weights[(tracks[:row] == track).sum()] for row, track in enumerate(tracks)])
        mixed = scene | {name: scene[name][tracks] for name in ("means", "covariances")}
        found = assocd.solve(multisensor=mixed | {"component_tracks": tracks, "component_weights": by_row})
        expected = assocd.solve(multisensor=scene)
        assert expected.posterior_weights is None
        assert_agrees(found, expected, ["existence_probabilities"])
        np.testing.assert_allclose(found.posterior_weights, by_row, atol=1e-9)
        for name in ("posterior_means", "posterior_covariances"):
            rows = getattr(found, name)[by_row > 0]
            np.testing.assert_allclose(rows, getattr(expected, name)[tracks[by_row > 0]], atol=1e-9)


@pytest.mark.parametrize(("count", "method"), [(1, "auto"), (2, "auto"), (1, "bp"), (2, "sample")])
def test_the_set_fit_keeps_the_weight_and_moments_of_each_mode(count, method):
    rng, n, modes, changed = np.random.default_rng(7), 4, 3, 0
    tracks = np.tile(np.arange(n), modes)
    for _ in range(8):
        weights = rng.dirichlet(np.ones(modes), n).T.ravel()
        scene = crowd(rng, n, count, modes) | {"component_tracks": tracks, "component_weights": weights}
        own, fitted = (assocd.solve(multisensor=scene | {"posterior": fit}, method=method) for fit in ("track", "set"))
        changed += np.abs(own.posterior_means - fitted.posterior_means).max() > 0.1
        np.testing.assert_allclose(np.bincount(tracks, fitted.posterior_weights), 1)
        for rows in (slice(None), *np.arange(tracks.size).reshape(modes, n)):
            totals = []
            for result in (own, fitted):
                amounts = (result.existence_probabilities[tracks] * result.posterior_weights)[rows]
                mean, covariance = moments(amounts, result.posterior_means[rows], result.posterior_covariances[rows])
                totals.append([amounts.sum(), *mean, *covariance.flat])
            np.testing.assert_allclose(*totals, atol=1e-9)
    assert changed > 4


@pytest.mark.parametrize("unused", [0, 1])
@pytest.mark.parametrize("far", [1e17, 1e300])
def test_a_far_mode_of_weight_0_does_not_move_the_set_fit(far, unused):
    rng = np.random.default_rng(9)
    for _ in range(5):
        scene = crowd(rng, 3, 1) | {"posterior": "set"}
        scene["sensors"][0]["gate_probability"] = 1
        weights = (np.arange(6) // 3 != unused).astype(float)
        mixed = {"component_tracks": [0, 1, 2] * 2, "component_weights": weights}
        mixed["means"] = np.where(weights[:, None], np.tile(scene["means"], (2, 1)), far)
        mixed["covariances"] = np.tile(scene["covariances"], (2, 1, 1))
        found, expected = (assocd.solve(multisensor=each).posterior_means for each in (scene | mixed, scene))
        np.testing.assert_allclose(found[weights > 0], expected, atol=1e-9)


def test_a_branch_that_overflows_but_cannot_happen_does_not_spoil_the_next_sensor():
    blind = RATES | {"measurements": [[0]], "measurement_matrix": [[1e-160, 1]], "noise_covariance": [[1e-12]]}
    plain_sensor = RATES | {"measurements": [[1]], "measurement_matrix": [[0, 1]], "noise_covariance": [[1]]}
    sensors = [blind | {"detection_probability": 0}, plain_sensor]
    scene = {"means": [[0, 0]], "covariances": [np.diag([1e308, 1e-12])], "fusion": "sequential"}
    found, expected = (assocd.solve(multisensor=scene | {"sensors": each}) for each in (sensors, sensors[1:]))
    np.testing.assert_allclose(found.posterior_means, expected.posterior_means)


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
def test_no_tracks_and_no_measurements(form, http):
    for tracks, measurements, weights in (({name: [] for name in TWO_MODES}, [[5]], []), (TWO_MODES, [], [0.9, 0.1])):
        problem = one_dimension(form, tracks, measurements=measurements)
        answer = json.loads(encode_result(assocd.solve(**problem)))
        assert answer["posterior_weights"] == pytest.approx(weights)
        assert answer["clutter_probabilities"] == [1] * len(measurements)
        assert http.post(ROUTE, json=problem).json() == answer


def test_no_sensors_leave_the_mixtures_as_they_were():
    result = assocd.solve(multisensor=TWO_MODES | {"sensors": [], "posterior": "set"})
    assert result.posterior_weights == pytest.approx([0.9, 0.1])
    assert result.posterior_covariances.tolist() == TWO_MODES["covariances"]


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        (TWO_MODES | {"means": [0, 0], "covariances": [1, 100]}, TWO_MODES),
        (TWO_MODES | {"component_tracks": [[0.0], [0.0]], "component_weights": [[0.9, 0.1]]}, TWO_MODES),
        (
            {"means": 0, "covariances": 9, "component_tracks": 0, "component_weights": 1},
            {"means": [[0]], "covariances": [[[9]]], "component_tracks": [0], "component_weights": [1]},
        ),
        (
            TWO_MODES | {"component_tracks": [], "component_weights": []},
            {name: TWO_MODES[name] for name in ("means", "covariances")},
        ),
    ],
)
def test_lists_as_matlab_writes_them(form, written, meant, http):
    expected = json.loads(encode_result(assocd.solve(**one_dimension(form, meant))))
    assert json.loads(encode_result(assocd.solve(**one_dimension(form, written)))) == expected
    assert http.post(ROUTE, json=one_dimension(form, written)).json() == expected


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
def test_ids_are_by_track_and_weights_may_be_single_precision(form):
    thirds = {"means": [0] * 3, "covariances": [9] * 3, "component_tracks": [0] * 3}
    problem = one_dimension(form, thirds | {"component_weights": np.full(3, 1 / 3, np.float32)})
    result = assocd.solve(**problem, track_ids=["a"])
    assert (result.track_ids, result.posterior_weights) == (["a"], pytest.approx([1 / 3] * 3, rel=1e-12))
    with pytest.raises(assocd.InvalidProblemError, match="component_tracks"):
        assocd.solve(**problem, track_ids=["a", "b", "c"])
    with pytest.raises(assocd.TooLargeError, match=f"/{form}/means: more than the limit of 2 tracks"):
        assocd.solve(**problem, limits=assocd.Limits(max_tracks=2))


def assert_refused(http, problem, pointer, said):
    with pytest.raises(assocd.InvalidProblemError, match=said) as caught:
        assocd.solve(**problem)
    response = http.post(ROUTE, content=json.dumps(plain(problem)))
    assert response.status_code == 422
    assert caught.value.errors[0].pointer.startswith(pointer)
    assert response.json()["errors"][0]["pointer"].startswith(pointer)
    return response.json()["detail"]


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("component_tracks", None, "is missing; give component_tracks and component_weights together"),
        ("component_weights", None, "is missing"),
        ("component_tracks", [0], "has 1 entr.*, but means has 2 rows"),
        ("component_weights", [], "has 0 entries, but means has 2 rows"),
        ("component_tracks", [1, 1], "no row for track 0; indices start at 0"),
        ("component_tracks", [1, 2], "subtract 1"),
        ("component_tracks", [0, 2], "no row for track 1; leave none out"),
        *(("component_tracks", [0, bad], "not a track's index") for bad in (-1, 0.5, 3, 1e300, np.inf, np.nan)),
        *(("component_weights", [bad, 0.1], "not a probability") for bad in (-0.1, 2, np.inf, np.nan)),
        ("component_weights", [0.5, 0.1], "track 0 sum to 0.6, not 1"),
        ("component_weights", [0, 0], "track 0 sum to 0, not 1"),
        ("existence_probabilities", [1, 1], "needs 1"),
    ],
)
def test_refusals(form, name, value, said, http):
    assert_refused(http, one_dimension(form, TWO_MODES | {name: value}), f"/{form}/{name}", said)


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
def test_too_few_covariances_are_asked_for_by_row(form, http):
    problem = one_dimension(form, TWO_MODES | {"covariances": [[[1]]]})
    assert_refused(http, problem, f"/{form}/covariances", "needs 2 x 1 x 1; give one entry for each row of means")


@pytest.mark.parametrize(
    "model",
    [
        {"transition_matrices": [[[1]]]},
        {"measurement_matrix": None, "predicted_measurements": [[0], [0]], "jacobians": [[[1]]]},
    ],
)
def test_a_model_for_each_track_is_asked_for_by_row(model, http):
    problem = one_dimension("multisensor")
    problem["multisensor"]["sensors"][0] |= model
    assert_refused(http, problem, f"/multisensor/sensors/0/{[*model][-1]}", "one entry for each row of means")


def test_the_set_fit_wants_the_same_modes_in_every_track(http):
    tracks = {"means": [0] * 3, "covariances": [1] * 3, "component_tracks": [0, 1, 0], "posterior": "set"}
    problem = one_dimension("multisensor", tracks | {"component_weights": [0.5, 1, 0.5]})
    assert_refused(http, problem, "/multisensor/posterior", "give all the same modes in the same order")


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
@pytest.mark.parametrize("gap", [np.nan, None])
def test_a_gap_in_a_measurement_is_sent_to_a_second_sensor(form, gap, http):
    problem = one_dimension(form, measurements=[[5], [gap]])
    assert "a second sensor" in assert_refused(http, problem, f"/{form}/", "a second sensor")
    assert "a second sensor" not in assert_refused(http, one_dimension(form, measurements=[[np.inf]]), "/", "finite")


@pytest.mark.parametrize(
    ("name", "value", "place", "is_late"),
    [
        ("process_noise", -np.eye(2), "", True),
        ("process_noise", [[-1 / 3, 0.5], [0.5, -1]], "", True),
        ("process_noises", [np.eye(2), [[0.25, -0.5], [-0.5, -1]]], "/1", True),
        ("process_noise", [[1, 2], [2, 1]], "", False),
        ("process_noises", [np.eye(2), [[1, 0.5], [0, 1]]], "/1", False),
    ],
)
def test_only_a_negative_process_noise_is_taken_for_a_late_scan(name, value, place, is_late, http):
    scene = crowd(np.random.default_rng(0), 2, 1)
    scene["sensors"][0][name] = value
    detail = assert_refused(http, {"multisensor": scene}, f"/multisensor/sensors/0/{name}{place}", None)
    assert ("For a late scan" in detail) == is_late


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
def test_extreme_values_give_an_answer_or_a_refusal(form):
    rng, outcomes = np.random.default_rng(8), set()

    def extreme(values):
        scales = rng.choice([0, 5e-324, 1e-300, 1e-150, 1e-17, 1e17, 1e150, 1e300, 1e307], len(values))
        with np.errstate(over="ignore"):
            return (np.transpose(values) * np.where(rng.random(len(values)) < 0.2, scales, 1)).T

    for _ in range(400):
        scene = crowd(rng, 3, rng.integers(1, 3), 2)
        slight = rng.choice([0, 5e-324, 1e-300, 1e-17, 0.5], 3)
        scene |= {"component_tracks": np.tile(np.arange(3), 2), "component_weights": np.append(slight, 1 - slight)}
        scene["existence_probabilities"] = rng.choice([0, 5e-324, 1e-300, 0.5, 1, 1, 1], 3)
        for part in (scene, *scene["sensors"]):
            if rng.random() < 0.5:
                part["state_periods" if part is scene else "periods"] = rng.choice([0, 1, 6.3], 2)
            names = {"means", "covariances", "state_periods", "measurements", "measurement_matrix", "periods"}
            part.update({name: extreme(part[name]) for name in sorted(names & part.keys()) if rng.random() < 0.4})
        for sensor in scene["sensors"]:
            sensor |= {"detection_probability": rng.choice([1e-300, 0.9, 1]), "gate_probability": rng.choice([0.99, 1])}
        if form == "gaussian":
            scene = {name: value for name, value in (scene | sensor).items() if name in GAUSSIAN.fields}
        else:
            scene |= {"posterior": rng.choice(["track", "set"]), "fusion": rng.choice(["joint", "sequential"])}
        try:
            result = assocd.solve(**{form: scene}, method=rng.choice(["auto", "auto", "sample"]), target_error=0.1)
        except assocd.AssocdError as error:
            assert error.errors[0].pointer != "/method", error  # noqa: PT017
            outcomes.add(type(error))
            continue
        outcomes.add(None)
        np.testing.assert_allclose(np.bincount(scene["component_tracks"], result.posterior_weights), 1)
        assert all(np.isfinite(getattr(result, name)).all() for name in POSTERIORS[: 2 if form == "gaussian" else 4])
    assert {None, assocd.InvalidProblemError} <= outcomes <= {None, assocd.InvalidProblemError, assocd.InfeasibleError}
