"""States with angles: `state_periods`, and the periods that follow from a sensor's."""

import math

import numpy as np
import pytest

import assocd
from tests.inputs.test_mixtures import FUSIONS, RATES, assert_agrees, assert_refused
from tests.mixtures import spreads
from tests.servers import ROUTE

COMPASS = RATES | {"measurements": [[2], [-2]], "measurement_matrix": [[1]], "noise_covariance": [[0.01]]}
ACROSS_THE_CUT = {"means": [[3.1], [-3.1]], "covariances": [[[1]]] * 2, "posterior": "set"}
STATED = ["state", "sensor", "both"]


def short_way(differences, period):
    return (differences + period / 2) % period - period / 2


def with_periods(scene, periods, stated):
    """For sensors that read the whole state."""
    sensors = [sensor | ({} if stated == "state" else {"periods": periods}) for sensor in scene["sensors"]]
    return scene | {"sensors": sensors} | ({} if stated == "sensor" else {"state_periods": periods})


@pytest.mark.parametrize("stated", STATED)
def test_the_set_fit_across_the_cut(stated, http):
    scene = with_periods(ACROSS_THE_CUT | {"sensors": [COMPASS]}, [math.tau], stated)
    result = assocd.solve(multisensor=scene)
    assert result.posterior_means.ravel() == pytest.approx([2.017, -2.017], abs=5e-4)
    # The same tracks on a line, a whole turn on.
    line = {"means": [[3.1], [math.tau - 3.1]], "sensors": [COMPASS | {"measurements": [[2], [math.tau - 2]]}]}
    straight = assocd.solve(multisensor=ACROSS_THE_CUT | line)
    np.testing.assert_allclose(result.posterior_means % math.tau, straight.posterior_means)
    assert_agrees(result, straight, ["posterior_covariances"])
    bare = with_periods(ACROSS_THE_CUT | {"sensors": [COMPASS]}, math.tau, stated)  # as MATLAB writes a list of one
    assert http.post(ROUTE, json={"multisensor": bare}).json()["posterior_means"] == result.posterior_means.tolist()


@pytest.mark.parametrize("unit", [-1, 180 / math.pi])
@pytest.mark.parametrize("stated", STATED)
def test_a_sensor_in_another_unit(unit, stated):
    sensor = COMPASS | {"measurements": [[2 * unit], [-2 * unit]], "measurement_matrix": [[unit]]}
    sensor |= {"noise_covariance": [[0.01 * unit**2]], "clutter_density": 0.01 / abs(unit)}
    sensor["periods"] = None if stated == "state" else [math.tau * abs(unit)]
    scene = assocd.Multisensor(**ACROSS_THE_CUT, sensors=[sensor], state_periods=[math.tau] * (stated != "sensor"))
    assert assocd.solve(scene).posterior_means.ravel() == pytest.approx([2.017, -2.017], abs=5e-4)


@pytest.mark.parametrize("stated", STATED)
def test_a_non_linear_sensor_that_reads_the_angle_as_it_is(stated):
    model = {"measurement_matrix": None, "predicted_measurements": ACROSS_THE_CUT["means"], "jacobians": [[[1]]] * 2}
    scene = with_periods(ACROSS_THE_CUT | {"sensors": [COMPASS | model]}, [math.tau], stated)
    assert assocd.solve(multisensor=scene).posterior_means.ravel() == pytest.approx([2.017, -2.017], abs=5e-4)


@pytest.mark.parametrize("fusion", ["joint", "sequential"])
@pytest.mark.parametrize(
    "ruler",
    [
        {"measurement_matrix": [[1, 0]]},
        {"measurement_matrix": [[1, 1]]},
        {"predicted_measurements": [[0]], "jacobians": [[[1, 0]]]},
        {"measurement_matrix": [[0, 1]], "transition_matrix": [[1, 0], [1, 1]]},
    ],
)
def test_an_axis_whose_whole_periods_matter_elsewhere_is_no_angle(ruler, fusion):
    """A radar's range, or its rate, is ambiguous by 10. The other sensor shows it to be 30, and not 0."""
    sure = {"detection_probability": 1, "clutter_density": 0, "gate_probability": 1, "noise_covariance": [[0.01]]}
    radar = sure | {"measurements": [[0]], "measurement_matrix": [[1, 0]], "periods": [10]}
    sensors = [sure | ruler | {"measurements": [[30]]}, radar]
    result = assocd.solve(assocd.Multisensor([[0, 0]], [np.diag([900, 1e-6])], sensors, fusion=fusion))
    assert result.posterior_means[0, 0] == pytest.approx(30, abs=1e-3)


def test_a_heading_that_the_motion_adds_to_a_position_is_still_an_angle():
    sensor = {"measurements": [[2], [-2]], "measurement_matrix": [[0, 1]], "noise_covariance": [[0.01]]}
    sensor |= {"detection_probability": 0.9, "clutter_density": 0.01, "periods": [math.tau]}
    sensor["transition_matrix"] = [[1, 1e-3], [0, 1]]
    result = assocd.solve(assocd.Multisensor([[0, 3.1], [0, -3.1]], [np.eye(2)] * 2, [sensor], posterior="set"))
    assert result.posterior_means[:, 1] == pytest.approx([2.017, -2.017], abs=1e-3)


def test_periods_of_0_say_that_there_is_no_angle():
    """Here only the prior ties the wrapped axis to the other."""
    sure = COMPASS | {"detection_probability": 1, "gate_probability": 1}
    radar = sure | {"measurements": [[0]], "measurement_matrix": [[1, 0]], "periods": [10]}
    sensors = [sure | {"measurements": [[30]], "measurement_matrix": [[0, 1]]}, radar]
    result = assocd.solve(assocd.Multisensor([[0, 0]], [np.full((2, 2), 900)], sensors, state_periods=[0, 0]))
    assert result.posterior_means == pytest.approx(30, abs=1e-3)


def test_a_yaw_that_is_ambiguous_by_half_a_turn_keeps_the_whole_turn():
    sure = COMPASS | {"detection_probability": 1, "gate_probability": 1}
    sensors = [sure | {"measurements": [[z]], "periods": [period]} for z, period in ((170, 360), (-10, 180))]
    assert assocd.solve(assocd.Multisensor([[0]], [[[1e4]]], sensors)).posterior_means == pytest.approx(170, abs=1e-3)


def random_scene(rng, period, sensors, modes, is_ring):
    """States are a position and a heading. A ring has rivals all round the circle."""
    n, units = 8 if is_ring else 3, np.array([1, period / math.tau])
    centres = np.column_stack([np.zeros(n), np.arange(n) * math.tau / n * is_ring])

    def near(count, deviation):
        return units * (np.tile(centres, (count, 1)) + deviation * rng.normal(size=(count * n, 2)))

    squares = np.outer(units, units)
    model = {"measurement_matrix": np.eye(2), "noise_covariance": 0.02 * np.eye(2) * squares}
    model |= {"detection_probability": 0.9, "clutter_density": 0.01 / units[1], "gate_probability": 0.99}
    motion = {"transition_matrix": np.diag([0.9, 1]), "process_noise": 0.01 * np.eye(2) * squares}
    scene = {
        "means": near(modes, 0.2),
        "covariances": spreads(rng, modes * n, 2, 0.15 if is_ring else 0.3) * squares,
        "existence_probabilities": rng.uniform(0.5, 1, n),
        "sensors": [model | {"measurements": near(1, 0.4)} | (motion if k else {}) for k in range(sensors)],
    }
    weights = rng.dirichlet(np.ones(modes), n).T.ravel()
    return scene | (
        {"component_tracks": np.tile(np.arange(n), modes), "component_weights": weights} if modes > 1 else {}
    )


def turned(scene, angle, period, rng):
    """Each heading is then written in some turn of its own."""

    def turn(points):
        headings = short_way(points[:, 1] + angle, period) + period * rng.integers(-1, 2, len(points))
        return np.column_stack([points[:, 0], headings])

    sensors = [sensor | {"measurements": turn(sensor["measurements"])} for sensor in scene["sensors"]]
    return scene | {"means": turn(scene["means"]), "sensors": sensors}


@pytest.mark.parametrize("posterior", ["track", "set"])
@pytest.mark.parametrize(("count", "fusion"), FUSIONS)
@pytest.mark.parametrize("modes", [1, 2])
@pytest.mark.parametrize("is_ring", [False, True])
def test_turning_a_scene_turns_its_answer(is_ring, modes, count, fusion, posterior):
    """Tracks that are all near 0 need no period, so there the answer without any is the reference."""
    rng = np.random.default_rng(modes)
    for period, stated in zip([math.tau, 360] * 3, STATED * 2):
        scene = random_scene(rng, period, count, modes, is_ring) | {"fusion": fusion, "posterior": posterior}
        reference = with_periods(scene, [0, period], "both") if is_ring else scene
        expected = assocd.solve(multisensor=reference, method="exact")
        for angle in (period / 2, rng.uniform(0, period)):
            given = with_periods(turned(scene, angle, period, rng), [0, period], stated)
            result = assocd.solve(multisensor=given, method="exact")
            names = "existence_probabilities", "posterior_covariances", *["posterior_weights"] * (modes > 1)
            assert_agrees(result, expected, names, 1e-7)
            positions, headings = (result.posterior_means - expected.posterior_means).T
            np.testing.assert_allclose([positions, short_way(headings - angle, period)], 0, atol=1e-8)
            assert np.abs(result.posterior_means - given["means"])[:, 1].max() <= period / 2


@pytest.mark.parametrize("posterior", ["track", "set"])
def test_a_heading_that_was_unknown_is_not_cut_in_two(posterior):
    """Both measurements lie opposite the prior, one to each side."""
    sensor = COMPASS | {"measurements": [[3.1], [-3.1]], "detection_probability": 1, "gate_probability": 1}
    scene = assocd.Multisensor([[0]], [[[1e4]]], [sensor], posterior=posterior, state_periods=[math.tau])
    result = assocd.solve(scene)
    assert np.abs(result.posterior_means) == pytest.approx(math.pi)
    assert result.posterior_covariances == pytest.approx(0.01 + (math.pi - 3.1) ** 2, rel=1e-3)


def test_a_posterior_is_nearest_to_its_prior_after_the_motion():
    sensor = COMPASS | {"measurements": [[-59]], "measurement_matrix": [[1, 0]], "transition_matrix": [[1, 1], [0, 1]]}
    scene = assocd.Multisensor([[730, 290]], [np.eye(2)], [sensor], state_periods=[360, 0])
    assert assocd.solve(scene).posterior_means[0] == pytest.approx([1021, 290.5], abs=0.02)


def test_periods_without_tracks_or_sensors():
    assert not assocd.solve(assocd.Multisensor([], [], [COMPASS], state_periods=[math.tau])).posterior_means.size
    result = assocd.solve(assocd.Multisensor(**ACROSS_THE_CUT, sensors=[], state_periods=[1]))
    assert result.posterior_means.tolist() == ACROSS_THE_CUT["means"]


@pytest.mark.parametrize(
    ("periods", "said"),
    [([1, 1], "one entry for each axis"), ([-1], "is negative"), ([np.nan], "finite"), ([np.inf], "finite")],
)
def test_refusals(periods, said, http):
    scene = ACROSS_THE_CUT | {"sensors": [COMPASS], "state_periods": periods}
    assert_refused(http, {"multisensor": scene}, "/multisensor/state_periods", said)
