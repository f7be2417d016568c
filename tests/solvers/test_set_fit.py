"""`posterior: "set"`."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.linalg import block_diag

import assocd
from assocd.core.budget import Budget
from assocd.graph.groups import members_of
from assocd.solvers.posteriors import rivals
from assocd.solvers.posteriors.rivals import _local_order
from assocd.solvers.posteriors.set_fit import _places
from benchmarks.fusion import scenes
from tests.clocks import LeapingClock, WorkClock
from tests.memory import MIB, trace


def both(scene, **options):
    return [assocd.solve(replace(scene, posterior=fit), **options) for fit in ("track", "set")]


def existences(result):
    given = result.existence_probabilities
    return np.ones(len(result.posterior_means)) if given is None else given


def summed_moments(result):
    weights, means = existences(result), result.posterior_means
    squares = result.posterior_covariances + means[:, :, None] * means[:, None, :]
    return np.concatenate([[weights.sum()], weights @ means, np.tensordot(weights, squares, 1).ravel()])


def entropy(result):
    present = np.clip(existences(result), 1e-300, 1 - 1e-16)
    gaussians = np.linalg.slogdet(2 * np.pi * np.e * result.posterior_covariances).logabsdet / 2
    return present @ (gaussians - np.log(present)) - (1 - present) @ np.log1p(-present)


def crowd(seed, sensors):
    rng = np.random.default_rng(seed)
    scene = scenes.grid(2, 3, sensors, scenes.SHARP if seed % 2 else scenes.ORDINARY, seed, spacing=1.5)
    return replace(scene, existence_probabilities=rng.choice([1, 0.9, 0.3, 0.01, 1e-8, 0], 6) if seed % 3 else None)


def one_gate(seed, sensors=1, side=7):
    """Each track has more rivals than can all have a turn."""
    scene = scenes.grid(side, side, sensors, scenes.SHARP, seed, spacing=0.3)
    doubts = np.random.default_rng(seed).choice([1, 0.5, 0.05], side * side)
    return replace(scene, existence_probabilities=doubts if seed % 2 else None, fusion="sequential")


def certain(points, noise=0.01):
    model = {"detection_probability": 1, "clutter_density": 0, "gate_probability": 1}
    size = np.shape(points)[1]
    return assocd.Sensor(
        measurements=points, measurement_matrix=np.eye(size), noise_covariance=noise * np.eye(size), **model
    )


@pytest.mark.parametrize(("sensors", "method"), [(1, "auto"), (1, "bp"), (1, "sample"), (2, "auto"), (3, "sample")])
def test_the_sums_and_the_marginals_are_kept_and_the_entropy_falls(sensors, method):
    gains = []
    for seed in range(12):
        own, fitted = both(crowd(seed, sensors), method=method)
        np.testing.assert_allclose(summed_moments(fitted), summed_moments(own), rtol=1e-10, atol=1e-10)
        np.testing.assert_array_equal(scenes.table(fitted), scenes.table(own))
        assert 0 <= existences(fitted).min() <= existences(fitted).max() <= 1
        gains.append(entropy(own) - entropy(fitted))
    assert min(gains) > -1e-9
    assert np.median(gains) > 0.3


def test_tracks_that_are_certain_to_exist_stay_so():
    own, fitted = both(replace(scenes.grid(4, 4, 1, scenes.SHARP, 0), existence_probabilities=np.ones(16)))
    assert entropy(fitted) < entropy(own)
    assert fitted.existence_probabilities.tolist() == [1] * 16


def test_two_tracks_take_a_measurement_each():
    """Each fitted track is the mixture of both tracks' updates by one measurement."""
    priors, points, gain = np.array([-0.2, 0.2]), np.array([-1.0, 1.0]), 1 / 1.01
    _, fitted = both(assocd.Multisensor(priors, [1, 1], [certain(points[:, None])]))
    straight = 1 / (1 + np.exp(-(1.2**2 - 0.8**2) / 1.01))
    mean = gain + (1 - gain) * 0.2 * (2 * straight - 1)
    variance = 0.01 * gain + straight * (1 - straight) * (0.4 * (1 - gain)) ** 2
    np.testing.assert_allclose(fitted.posterior_means.ravel(), [-mean, mean])
    np.testing.assert_allclose(fitted.posterior_covariances.ravel(), variance)


@pytest.mark.parametrize("count", [2, 3, 4, 5, 7, 9, 12])
@pytest.mark.parametrize("shape", ["line", "ring", "cloud"])
def test_identical_tracks_are_parted(count, shape):
    steps = np.arange(count)
    points = {
        "line": np.column_stack([steps - steps.mean(), 0 * steps]),
        "ring": 3 * np.column_stack([np.cos(2 * np.pi * steps / count), np.sin(2 * np.pi * steps / count)]),
        "cloud": np.random.default_rng(count).uniform(-5, 5, (count, 2)),
    }[shape]
    own, fitted = both(assocd.Multisensor(np.zeros((count, 2)), [100 * np.eye(2)] * count, [certain(points, 1e-4)]))
    assert np.ptp(own.posterior_means, axis=0).max() < 1e-9
    assert np.linalg.norm(points[:, None] - fitted.posterior_means, axis=2).min(axis=1).max() < 0.01


def test_doubtful_tracks_that_share_a_measurement_become_one():
    sensor = replace(certain([[0.0]]), clutter_density=1e-9)
    own, fitted = both(assocd.Multisensor([-1, 0.5], [4, 4], [sensor], [0.1, 0.1]))
    assert 0.5 < own.existence_probabilities[1] < 0.55
    np.testing.assert_allclose(fitted.existence_probabilities, [0, 1], atol=1e-6)


def symmetric(seed, sensors):
    """Full of ties."""
    means = np.array([[0, 0], [0, 0], [0, 1], [0, -1]])[seed % 3 :]
    points = [[1, 1], [-1, 1], [1, -1], [-1, -1]][: 2 + seed // 4]
    sensor = replace(certain(points, 0.1), detection_probability=0.9, clutter_density=0.01)
    return assocd.Multisensor(means, np.tile(np.eye(2), (len(means), 1, 1)), [sensor] * sensors)


@pytest.mark.parametrize("make", [crowd, symmetric])
@pytest.mark.parametrize("sensors", [1, 2])
@pytest.mark.parametrize("units", [[1e3, 1e-4], [-3e-30, 7e40]])
def test_units_and_origin_do_not_matter(make, sensors, units):
    units, origin = np.array(units), np.array([1e3, -50])
    for seed in range(12):
        scene = replace(make(seed, sensors), posterior="set")
        looks = [
            replace(each, measurements=each.measurements + origin, measurement_matrix=np.diag(1 / units))
            for each in scene.sensors
        ]
        scales = np.outer(units, units)
        other = replace(
            scene, means=(scene.means + origin) * units, covariances=scene.covariances * scales, sensors=looks
        )
        one, other = assocd.solve(scene, method="exact"), assocd.solve(other, method="exact")
        np.testing.assert_allclose(other.posterior_means / units - origin, one.posterior_means, atol=1e-6)
        np.testing.assert_allclose(other.posterior_covariances / scales, one.posterior_covariances, atol=1e-6)
        np.testing.assert_allclose(existences(other), existences(one), atol=1e-9)


@pytest.mark.parametrize("sensors", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_the_order_of_tracks_and_measurements_does_not_matter(seed, sensors):
    scene = replace(scenes.grid(2, 3, sensors, scenes.SHARP, seed, spacing=1.5), posterior="set")
    looks = [replace(each, measurements=each.measurements[::-1]) for each in scene.sensors]
    one, other = (
        assocd.solve(each, method="exact") for each in (scene, replace(scene, means=scene.means[::-1], sensors=looks))
    )
    np.testing.assert_allclose(other.posterior_means[::-1], one.posterior_means, atol=1e-6)


@pytest.mark.parametrize("sensors", [1, 2])
def test_tracks_that_are_far_apart_are_as_without_it(sensors):
    scene = scenes.grid(5, 5, sensors, scenes.ORDINARY, 0, spacing=30)
    means = np.vstack([scene.means, scene.means[0] + 0.5])  # but for these two
    own, fitted = both(assocd.Multisensor(means, [np.eye(2)] * 26, scene.sensors, np.linspace(0.4, 0.6, 26)))
    for name in ("posterior_means", "posterior_covariances", "existence_probabilities"):
        np.testing.assert_array_equal(getattr(fitted, name)[1:-1], getattr(own, name)[1:-1])
    assert entropy(fitted) < entropy(own) - 0.1


@pytest.mark.parametrize(("classes", "apart"), [([0, 0], True), ([0, 1], False), ([-1, 1], False)])
def test_only_tracks_of_one_class_trade(classes, apart):
    _, fitted = both(assocd.Multisensor([0, 0], [1, 1], [certain([[-1], [1]])], track_classes=classes))
    assert np.ptp(fitted.posterior_means) == pytest.approx(2 / 1.01 * apart, abs=1e-9)


@pytest.mark.parametrize(("labels", "apart"), [([0, 0], True), ([5, 5], True), ([5, 6], False)])
def test_a_part_of_the_state_may_be_known_exactly(labels, apart):
    sensor = replace(certain([[-1], [1]]), measurement_matrix=[[1, 0]])
    _, fitted = both(assocd.Multisensor(np.column_stack([[0, 0], labels]), [block_diag(1, 0)] * 2, [sensor]))
    assert np.ptp(fitted.posterior_means[:, 0]) == pytest.approx(2 / 1.01 * apart, abs=1e-9)
    assert fitted.posterior_means[:, 1].tolist() == labels


def test_each_takes_the_place_of_the_track_that_it_most_comes_from():
    priors = np.array([0.3, -0.3, 0.1, -0.1])
    _, fitted = both(assocd.Multisensor(priors, [1] * 4, [certain([[-1.5], [1.5], [0.5], [-0.5]])]))
    np.testing.assert_allclose(fitted.posterior_means.ravel(), 5 * priors, atol=0.02)


@pytest.mark.parametrize("seed", range(20))
def test_places_are_the_best_assignment(seed):
    rng, moved = np.random.default_rng(seed), np.array([0, 2, 3, 5, 6])
    table = sum(share * np.eye(5)[rng.permutation(5)] for share in rng.dirichlet(np.ones(3)))
    holders, origins = table.nonzero()
    places = _places(moved[holders], moved[origins], table[holders, origins], 7, Budget(assocd.Limits()))
    assert (places[1], places[4], sorted(places)) == (1, 4, list(range(7)))
    best = max(table[range(5), order].sum() for order in itertools.permutations(range(5)))
    assert table[range(5), moved.searchsorted(places[moved])].sum() == pytest.approx(best)


@pytest.mark.parametrize("seed", range(20))
def test_the_local_order_keeps_each_tracks_own(seed):
    rng, everyone = np.random.default_rng(seed), np.array(list(itertools.combinations(range(9), 2)))
    pairs = rng.permuted(rng.permutation(everyone)[: 2 * seed], axis=1)
    reordered = pairs[_local_order(pairs, *members_of(pairs.ravel(), 9))]
    for track in range(9):
        np.testing.assert_array_equal(*(each[(each == track).any(axis=1)] for each in (reordered, pairs)))


def test_its_memory_is_limited():
    sensor = replace(certain([[0.0]]), detection_probability=0.5)
    scene, limits = assocd.Multisensor([0] * 500, [1] * 500, [sensor]), assocd.Limits(max_table_bytes=10**7)
    assocd.solve(scene, limits=limits)
    with pytest.raises(assocd.TooCostlyError, match="124,750 pairs of tracks compete"):
        assocd.solve(replace(scene, posterior="set"), limits=limits)


def test_its_work_is_limited():
    scene, limits = scenes.grid(8, 8, 1, scenes.SHARP, 0, spacing=0.3), assocd.Limits(max_operations=10**7)
    assocd.solve(scene, method="bp", limits=limits)
    with pytest.raises(assocd.TooCostlyError, match="/multisensor/posterior: the set fit"):
        assocd.solve(replace(scene, posterior="set"), method="bp", limits=limits)


@pytest.mark.parametrize("seed", range(4))
def test_a_crowd_keeps_its_sums_and_most_of_the_gain_of_all_trades(monkeypatch, seed):
    own, fitted = both(one_gate(seed), method="bp")
    np.testing.assert_allclose(summed_moments(fitted), summed_moments(own), rtol=1e-10, atol=1e-10)
    monkeypatch.setattr(rivals, "_MANY", 10**6)
    _, by_all = both(one_gate(seed), method="bp")
    assert entropy(fitted) != entropy(by_all)
    assert entropy(own) - entropy(fitted) > 0.85 * (entropy(own) - entropy(by_all))


@pytest.mark.parametrize("seed", range(2))
def test_in_a_crowd_neither_the_order_nor_the_units_nor_where_angles_wrap_matter(seed):
    scene, options = replace(one_gate(seed), posterior="set"), {"method": "bp", "tolerance": 1e-13}
    (look,), doubts = scene.sensors, scene.existence_probabilities
    expected = assocd.solve(scene, **options).posterior_means
    backwards = replace(
        scene, means=scene.means[::-1], existence_probabilities=None if doubts is None else doubts[::-1]
    )
    np.testing.assert_allclose(assocd.solve(backwards, **options).posterior_means[::-1], expected, atol=1e-6)
    in_thousands = [replace(look, measurement_matrix=1e3 * np.eye(2))]
    scaled = replace(scene, means=scene.means / 1e3, covariances=scene.covariances / 1e6, sensors=in_thousands)
    np.testing.assert_allclose(assocd.solve(scaled, **options).posterior_means * 1e3, expected, atol=1e-6)
    turns = np.outer(np.arange(len(expected)) % 3, [360, 0])
    wrapped = replace(scene, means=scene.means + turns, sensors=[replace(look, periods=[360, 0])])
    np.testing.assert_allclose(assocd.solve(wrapped, **options).posterior_means - turns, expected, atol=1e-6)


def test_its_work_in_a_crowd_grows_more_slowly_than_the_cube(monkeypatch):
    clock = WorkClock(monkeypatch)

    def work(side):
        scene = one_gate(0, side=side)
        calls = (partial(assocd.solve, replace(scene, posterior=fit), method="bp") for fit in ("set", "track"))
        fitted, plain = (clock.time(call)[1] for call in calls)
        return fitted - plain

    assert work(20) < 4**2 * work(10)


def large_states(size, count, modes=1):
    """Two tracks, which share `count` measurements of their first axis."""
    points = np.random.default_rng(0).normal(size=(count, 1)).round(2)
    sensor = {"measurements": points, "measurement_matrix": np.eye(size)[:1], "noise_covariance": [[0.1]]}
    scene = {"means": np.zeros((2 * modes, size)), "covariances": np.tile(np.eye(size), (2 * modes, 1, 1))}
    if modes > 1:
        scene |= {"component_tracks": np.arange(2).repeat(modes), "component_weights": np.full(2 * modes, 1 / modes)}
    return scene | {"sensors": [sensor | {"detection_probability": 0.9, "clutter_density": 1}], "posterior": "set"}


def test_hypotheses_share_their_covariances():
    traced = trace({"multisensor": large_states(80, 3_000)}, max_table_bytes=32 * MIB)
    assert isinstance(traced.outcome, bytes)
    assert traced.peak < 32 * MIB


@pytest.mark.parametrize("modes", [2, 5])
def test_with_modes_they_cannot_so_their_bytes_are_counted(modes):
    document = {"multisensor": large_states(40, 500, modes)}
    traced = trace(document)
    assert isinstance(traced.outcome, bytes)
    assert traced.peak < traced.size * assocd.Limits.max_table_bytes < 3 * traced.peak
    refusal = trace(document, max_table_bytes=traced.peak).outcome
    assert isinstance(refusal, assocd.TooCostlyError)
    assert "/multisensor/posterior: the set fit needs" in refusal.detail


def test_a_fit_of_large_states_is_whole_wherever_it_is_cut_off(monkeypatch):
    """Even one trade looks at the clock many times."""
    clock, scene = LeapingClock(monkeypatch), large_states(60, 1_500)
    own = assocd.solve(multisensor=scene | {"posterior": "track"})
    assocd.solve(multisensor=scene, time_limit_ms=1_000)
    reads = clock.reads
    assert reads > 300
    for read in range(reads // 3, reads, reads // 25):
        clock.leap(read, 600)
        fitted = assocd.solve(multisensor=scene, time_limit_ms=1_000)
        # A leap can also leave the marginals to BP, which is not quite exact here.
        np.testing.assert_allclose(summed_moments(fitted), summed_moments(own), atol=1e-5)
        assert entropy(fitted) < entropy(own) + 1e-5
