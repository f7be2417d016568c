"""The scene of a `multisensor`. Measurements are made from known states, and must be drawn at those."""

import itertools

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.browser.driving import Inspector, centres

RATES = {"detection_probability": 0.9, "clutter_density": 1e-9}
_TICKS = """plot => [...plot.querySelectorAll("line.grid")].flatMap(line => {
    const [box, label] = [line.getBoundingClientRect(), line.nextElementSibling];
    const side = box.width < box.height ? 0 : 1;
    const pixel = side ? box.y + box.height / 2 : box.x + box.width / 2;
    return label.tagName === "text" ? [[side, pixel, Number(label.textContent)]] : [];
})"""


def places(inspector, kind):
    """Where the marks are, as read from the numbers on the axes."""
    ticks, pixels = np.array(inspector.page.locator(".plot").evaluate(_TICKS)), centres(inspector, kind)
    lines = [np.polyfit(*ticks[ticks[:, 0] == side, 1:].T, 1) for side in range(2)]
    return np.column_stack([np.polyval(line, along) for line, along in zip(lines, pixels.T)])


def titles(inspector):
    return inspector.page.locator(".plot text", has_text="axis")


def rough(inspector):
    return inspector.page.locator(".plot .measurement").evaluate_all("all => all.map(e => e.matches('.rough'))")


def linear(matrix, states, variance=0.01):
    matrix = np.array(matrix)
    noise = variance * np.eye(len(matrix))
    found = np.array(states) @ matrix.T
    return RATES | {
        "measurements": found.tolist(),
        "measurement_matrix": matrix.tolist(),
        "noise_covariance": noise.tolist(),
    }


def curved(model, means, states, variances):
    means = np.array(means, float)
    steps = 1e-4 * np.eye(means.shape[1])
    jacobians = [
        np.column_stack([(model(mean + step) - model(mean - step)) / 2e-4 for step in steps]) for mean in means
    ]
    return RATES | {
        "measurements": [model(state).tolist() for state in np.array(states, float)],
        "predicted_measurements": [model(mean).tolist() for mean in means],
        "jacobians": np.array(jacobians).tolist(),
        "noise_covariance": np.diag(variances).tolist(),
    }


def polar(position):
    return np.array([np.linalg.norm(position), np.arctan2(position[1], position[0])])


def request(means, sensors, variance=1, **fields):
    covariances = [(variance * np.eye(len(mean))).tolist() for mean in means]
    return {"multisensor": {"means": np.array(means).tolist(), "covariances": covariances, "sensors": sensors} | fields}


@pytest.mark.parametrize("with_camera", [True, False])
@pytest.mark.parametrize(
    ("positions", "velocities"), [([0, 2], [1, 3]), ([0, 1], [2, 3]), ([2, 3], [0, 1]), ([1, 4], [2, 5])]
)
def test_positions_are_drawn_beside_a_doppler_radar(inspector, positions, velocities, with_camera):
    def radar(state):
        position = state[positions]
        return np.append(position @ state[velocities] / np.linalg.norm(position), polar(position))

    means, states = np.zeros((2, 2, max(positions + velocities) + 1))
    means[:, positions], means[:, velocities] = [[300, 200], [304, 203]], [7, -4]
    states[:, positions], states[:, velocities] = [[301, 199], [303, 204]], [8, -3]
    sensors = [curved(radar, means, states, [0.1, 0.1, 1e-6]), linear(np.eye(means.shape[1])[positions], states)]
    inspector.solve(request(means, sensors[: 1 + with_camera]))
    expect(titles(inspector)).to_have_text([f"axis {axis}" for axis in positions])
    expected = np.tile(states[:, positions], (1 + with_camera, 1))
    np.testing.assert_allclose(places(inspector, "measurement"), expected, atol=0.03)
    assert not any(rough(inspector))


def test_other_axes_can_be_chosen(inspector):
    states = np.array([[1, 12, 23], [4, 15, 21]])
    sensors = [linear(np.eye(3), states), linear(np.eye(2, 3), states)]
    inspector.solve(request(states + 0.5, sensors))
    inspector.choose("Up", "axis 2")
    np.testing.assert_allclose(places(inspector, "measurement")[:2], states[:, [0, 2]], atol=0.02)
    assert rough(inspector) == [False, False, True, True]
    inspector.choose("Across", "axis 2")
    inspector.choose("Method", "exact")
    expect(titles(inspector)).to_have_text(["axis 2", "axis 0"])
    np.testing.assert_allclose(places(inspector, "track"), states[:, [2, 0]], atol=0.02)
    inspector.solve(request(states, sensors))
    expect(titles(inspector)).to_have_text(["axis 0", "axis 1"])


def test_a_change_in_height_is_not_drawn_in_the_plane(inspector):
    def radar(state):
        return np.append(polar(state), np.arctan2(state[2], np.hypot(*state[:2])))

    means, states = [[3000, 1000, 2500], [3000, 1040, 2500]], np.array([[3010, 990, 2550], [2990, 1050, 2450]])
    sensors = [linear(np.eye(2, 3), states, 16), curved(radar, means, states, [16, 1e-5, 1e-5])]
    inspector.solve(request(means, sensors, variance=1600))
    np.testing.assert_allclose(places(inspector, "measurement"), np.tile(states[:, :2], (2, 1)), atol=1)
    assert not any(rough(inspector))


@pytest.mark.parametrize("rows", [3, 5])
def test_any_matrix_is_inverted_by_least_squares(inspector, rows):
    random = np.random.default_rng(rows)
    matrix, deviations = random.normal(size=(rows, 3)), random.uniform(0.1, 2, rows)
    found = random.normal(size=(3, rows)) * [[1], [1], [20]]
    sensor = linear(matrix, [[0] * 3]) | {"measurements": found.tolist()}
    inspector.solve(request([[0] * 3], [sensor | {"noise_covariance": np.diag(deviations**2).tolist()}]))
    expected = np.linalg.lstsq(matrix / deviations[:, None], (found / deviations).T, rcond=None)[0].T[:, :2]
    np.testing.assert_allclose(places(inspector, "measurement"), expected, atol=0.003 * np.ptp(expected))
    assert not any(rough(inspector))


@pytest.mark.parametrize("variance", [1, 1e4], ids=["clutter", "in a broad gate"])
def test_a_point_far_along_a_curve_is_marked_as_rough(inspector, variance):
    means, states = [[200, 40]], [[201, 41], [130, 160]]
    sensors = [linear(np.eye(2), states), curved(polar, means, states, [0.1, 1e-5])]
    inspector.solve(request(means, sensors, variance))
    assert rough(inspector) == [False, False, False, True]
    np.testing.assert_allclose(places(inspector, "measurement")[:3], [*states, states[0]], atol=0.5)
    expect(inspector.page.locator(".scene .legend")).to_contain_text("roughly placed")


def test_a_bearing_alone_is_marked_as_rough(inspector):
    means, states = [[200, 140]], [[201, 141]]
    sensors = [linear(np.eye(2), states), curved(lambda state: polar(state)[1:], means, states, [1e-5])]
    inspector.solve(request(means, sensors))
    assert rough(inspector) == [False, True]


@pytest.mark.parametrize(
    ("means", "matrix", "reason"),
    [([[0, 5]], [[0, 1]], "see only axis 1"), ([[5]], [[1]], "see only axis 0"), ([], [[1, 0]], "no tracks, and")],
)
def test_a_missing_scene_has_a_reason(inspector, means, matrix, reason):
    inspector.solve(request(means, [linear(matrix, [[5] * len(matrix[0])])]))
    expect(inspector.page.locator(".card", has_text="Scene")).to_contain_text(reason)


def test_both_fits_are_named_and_on_top_and_coincidences_are_noted(inspector):
    """T0 and T1 are alike, so their own fits are too. T2 has no rival, so its two fits are the same."""
    states = [[0, 1.5], [0, -1.5], [9, 0]]
    inspector.page.get_by_label("both fits").check()
    inspector.solve(request([[0, 0], [0, 0], [9, 0]], [linear(np.eye(2), states)]))
    names = inspector.page.locator(".plot .name")
    assert {f"T{track}, {fit} fit" for track in range(3) for fit in ("own", "set")} <= set(names.all_text_contents())
    for one, other in itertools.combinations([name.bounding_box() for name in names.all()], 2):
        left, right = sorted([one, other], key=lambda box: box["x"])
        assert left["x"] + left["width"] < right["x"] + 3 or abs(one["y"] - other["y"]) > 10
    painted = inspector.page.locator(".plot :is(.measurement, path.other-fit)").evaluate_all(
        "all => all.map(shape => [shape.tagName, shape.getBBox().width])"
    )
    assert [tag for tag, _ in painted] == ["circle"] * 3 + ["path"] * 3
    assert painted[-1][1] > 2 * painted[0][1]
    expect(inspector.page.locator(".scene")).to_contain_text("two fits coincide for T2.")
    expect(inspector.page.locator(".scene")).to_contain_text(
        "own fit, each of these coincides with another track: T0, T1."
    )


@pytest.mark.parametrize("posterior", ["track", "set"])
def test_a_set_fit_that_was_cut_short_says_so(visit, clocked_server, posterior):
    inspector = Inspector(visit(clocked_server.url))
    means, states = np.random.default_rng(0).normal(size=(2, 60, 2))
    crowd = request(means, [linear(np.eye(2), states) | {"clutter_density": 0.1}], posterior=posterior)
    inspector.page.get_by_label("both fits").check()
    inspector.solve(crowd | {"method": "bp", "time_limit_ms": 700})
    expect(inspector.page.locator(".scene .badge")).to_have_text(["set fit: time limit reached"])
    inspector.solve(crowd | {"method": "bp"})
    expect(inspector.page.locator(".scene .badge")).to_have_count(0)
