import json

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.stats import chi2, multivariate_normal

from tests.browser.driving import centres
from tests.references import enumerate_marginals

# Metres against kilometres, far from the origin.
SCENE = {
    "means": [[5e6, 1.0], [5e6 + 900, 1.5]],
    "covariances": [[[4e5, 120], [120, 0.09]], [[3e5, -100], [-100, 0.16]]],
    "measurements": [[5e6 + 300, 1.3], [5e6 + 700, 1.1]],
    "detection_probability": 0.9,
    "clutter_density": 1e-4,
}
_OUTLINE = """shape => [0, 0.1, 0.3, 0.6, 0.8].map(share => {
    const [rx, ry, angle] = [shape.rx.baseVal.value, shape.ry.baseVal.value, 2 * Math.PI * share];
    const point = new DOMPoint(rx * Math.cos(angle), ry * Math.sin(angle)).matrixTransform(shape.getScreenCTM());
    return [point.x, point.y];
})"""


@pytest.mark.parametrize(("gate", "drawn"), [(None, 0.9999), (0.99, 0.99), (1, 0.95)])
def test_gates_points_and_links_are_where_they_belong(inspector, gate, drawn):
    inspector.solve({"gaussian": SCENE | {"gate_probability": gate}})
    means, covariances, points = (np.array(SCENE[name]) for name in ("means", "covariances", "measurements"))
    weights = [0.9 * multivariate_normal(*track).pdf(points) for track in zip(means, covariances)]
    expected = enumerate_marginals(weights, [1 - 0.9 * (gate or 0.9999)] * 2, [1e-4] * 2)
    inspector.assert_shows(expected)

    # The two tracks fix the map from the scene to the screen, and everything else must follow it.
    tracks = centres(inspector, "track")
    scale = (tracks[1] - tracks[0]) / (means[1] - means[0])
    assert scale[0] > 0 > scale[1]
    np.testing.assert_allclose(centres(inspector, "measurement"), tracks[0] + (points - means[0]) * scale, atol=0.1)
    for track in range(2):
        offsets = (inspector.page.locator(".gate").nth(track).evaluate(_OUTLINE) - tracks[track]) / scale
        squares = [offset @ np.linalg.solve(covariances[track], offset) for offset in offsets]
        np.testing.assert_allclose(squares, chi2.ppf(drawn, 2), rtol=0.01)
    widths = inspector.page.locator(".link").evaluate_all("all => all.map(link => +link.getAttribute('stroke-width'))")
    assert np.corrcoef(widths, np.sort(expected.pairs, axis=None))[0, 1] == pytest.approx(1)
    expect(inspector.page.get_by_text("There is no gate")).to_have_count(int(gate == 1))


def test_a_wrapped_axis_is_drawn_the_short_way(inspector):
    unit = [[1, 0], [0, 1]]
    scene = {"means": [[359, 0]], "covariances": [unit], "measurements": [[1, 0], [-2, 0]], "periods": [360, 0]}
    inspector.solve({"gaussian": SCENE | scene | {"measurement_covariances": [unit, [[0, 0], [0, 1]]]}})
    right, left = centres(inspector, "measurement")[:, 0] - centres(inspector, "track")[0, 0]
    assert right > 20
    assert right == pytest.approx(-2 * left, abs=0.1)
    expect(inspector.page.locator(".noise")).to_have_count(2)


@pytest.mark.parametrize(("mean", "scenes"), [([0], 0), ([0, 0], 1), ([0, 0, 0], 0)])
def test_only_two_dimensions_are_drawn_even_when_written_flat(inspector, mean, scenes):
    flat = {"means": mean, "covariances": np.eye(len(mean)).tolist(), "measurements": mean}
    inspector.solve({"gaussian": SCENE | flat})
    assert len(inspector.cells()) == 2
    expect(inspector.page.locator(".gate")).to_have_count(scenes)
    expect(inspector.page.get_by_text(f"two dimensions, and this one has {len(mean)}")).to_have_count(1 - scenes)


def test_a_large_scene_says_what_it_leaves_out_and_shows_a_cluster_alone(inspector):
    means = [[100 * (index % 70), 100 * (index // 70)] for index in range(5000)]
    means[-1] = [1, 1]
    scene = {"means": means, "covariances": [[[1, 0], [0, 1]]] * len(means), "measurements": means}
    inspector.paste(json.dumps({"gaussian": SCENE | scene | {"clutter_density": 0.1}}))
    expect(inspector.page.locator(".scene")).to_contain_text("Only part is drawn")
    inspector.page.get_by_role("button", name="T0, T4999").click()
    expect(inspector.page.locator(".gate")).to_have_count(2)
    expect(inspector.page.locator(".heat tbody bdi")).to_have_text(["T0", "T4999"])


def test_each_sensor_has_its_own_colour_and_its_measurements_their_place(inspector):
    rates = {"detection_probability": 0.9, "clutter_density": 1e-3, "noise_covariance": [[0.01, 0], [0, 0.01]]}
    # The second sensor swaps the axes and doubles them, so both its measurements lie where the first one's do.
    first = rates | {"measurements": [[0, 1], [5, 3]], "measurement_matrix": [[1, 0, 0], [0, 0, 1]]}
    second = rates | {"measurements": [[2, 0], [6, 10]], "measurement_matrix": [[0, 0, 2], [2, 0, 0]]}
    scene = {"means": [[0, 7, 0], [4, 7, 3]], "covariances": [np.eye(3).tolist()] * 2, "sensors": [first, second]}
    inspector.solve({"multisensor": scene})
    expect(inspector.page.locator(".scene")).to_contain_text("state axes 0 and 2")
    points = centres(inspector, "measurement")
    np.testing.assert_allclose(points[2:], points[:2], atol=0.5)
    np.testing.assert_allclose(centres(inspector, "track"), points[:2], atol=1.5)
    colours = inspector.page.locator(".plot .measurement").evaluate_all("all => all.map(e => getComputedStyle(e).fill)")
    assert colours[0] == colours[1] != colours[2] == colours[3]


@pytest.mark.parametrize("stated", [{}, {"posterior": "set"}])
def test_both_fits_are_drawn(inspector, stated):
    rates = {"detection_probability": 1, "clutter_density": 0, "noise_covariance": [[1e-4, 0], [0, 1e-4]]}
    sensor = rates | {"measurements": [[-1, 1], [1, -1]], "measurement_matrix": [[1, 0], [0, 1]]}
    scene = {"means": [[0, 0], [0, 0]], "covariances": [np.eye(2).tolist()] * 2, "sensors": [sensor]}
    inspector.solve({"multisensor": scene | stated})
    expect(inspector.page.locator(".other-fit")).to_have_count(0)
    inspector.page.get_by_label("both fits").check()
    names = ["set fit", "own fit"] if stated else ["own fit", "set fit"]
    expect(inspector.page.locator(".scene .legend span:has(ellipse)")).to_have_text(
        [f"{name}, with its 95% contour" for name in names]
    )
    points, asked, other = (centres(inspector, kind) for kind in ("measurement", "track", "other-fit:is(path)"))
    own, fitted = (other, asked) if stated else (asked, other)
    np.testing.assert_allclose(own, [np.mean(points, axis=0)] * 2, atol=1)
    np.testing.assert_allclose(sorted(map(tuple, fitted)), sorted(map(tuple, points)), atol=1)


@pytest.mark.parametrize("word", ["NaN", "null", '"NaN"'])
def test_own_noises_own_motions_and_a_track_out_of_sight(inspector, word):
    sensor = {
        "measurements": [[6, 2]],
        "measurement_covariances": [[[1e-4, 0], [0, 1e-4]]],
        "transition_matrices": [[[1, 0], [0, 1]], [[2, 0], [0, 1]]],
        "predicted_measurements": [[np.nan] * 2, [5, 1]],
        "jacobians": [[[np.nan] * 2] * 2, [[1, 0], [0, 1]]],
        "detection_probabilities": [0, 1],
        "clutter_density": 0,
    }
    scene = {"means": [[0, 0], [2, 1]], "covariances": [np.eye(2).tolist()] * 2, "sensors": [sensor]}
    inspector.solve(json.dumps({"multisensor": scene}).replace("NaN", word))
    np.testing.assert_allclose(centres(inspector, "measurement"), centres(inspector, "track")[1:], atol=1)


@pytest.mark.parametrize("form", ["gaussian", "multisensor"])
@pytest.mark.parametrize(("owners", "weights"), [([1, 0, 1], [0.3, 1, 0.7]), ([2, 0, 1], [1, 1, 1])])
def test_mixtures_are_not_drawn_as_tracks(inspector, form, owners, weights):
    tracks = {"means": [[0, 0], [2, 0], [0, 1]], "covariances": [np.eye(2).tolist()] * 3}
    tracks |= {"component_tracks": owners, "component_weights": weights}
    seen = {"measurements": [[0, 1], [2, 1]], "detection_probability": 0.9, "clutter_density": 0.01}
    sensor = seen | {"measurement_matrix": [[1, 0], [0, 1]], "noise_covariance": [[0, 0], [0, 0]]}
    inspector.page.get_by_label("both fits").check()
    inspector.solve({form: tracks | (seen if form == "gaussian" else {"sensors": [sensor]})})
    pairs = np.zeros((max(owners) + 1, 2))
    for owner, weight, mean in zip(owners, weights, tracks["means"]):
        pairs[owner] += 0.9 * weight * multivariate_normal(mean).pdf(seen["measurements"])
    inspector.assert_shows(enumerate_marginals(pairs, [1 - 0.9 * 0.9999] * len(pairs), [0.01] * 2))
    expect(inspector.page.get_by_text("mixtures are not drawn")).to_be_visible()
    expect(inspector.page.locator(".plot")).to_have_count(0)
    expect(inspector.errors).to_have_count(0)


def test_an_angle_of_the_state_is_drawn_the_short_way(inspector):
    sensor = {"measurements": [[1, 0], [-3, 0]], "detection_probability": 0.9, "clutter_density": 0.01}
    sensor |= {"measurement_matrix": [[1, 0], [0, 1]], "noise_covariance": [[1, 0], [0, 1]]}
    scene = {"means": [[359, 0]], "covariances": [[[1, 0], [0, 1]]], "state_periods": [360, 0], "sensors": [sensor]}
    inspector.solve({"multisensor": scene})
    right, left = centres(inspector, "measurement")[:, 0] - centres(inspector, "track")[0, 0]
    assert right > 20
    assert right == pytest.approx(-left, abs=0.1)
