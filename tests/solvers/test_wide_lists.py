"""The beams and the worm, each alone and together, on lists that `auto` does not sweep exactly."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp

import assocd
from assocd.core.budget import Budget
from assocd.graph.hypotheses import lay_out_hypotheses
from assocd.inputs.arguments import as_fields
from assocd.inputs.hypotheses import read_hypotheses
from assocd.kernels.draws import draw, draw_log
from assocd.solvers.hypotheses import balance, beams
from assocd.solvers.hypotheses.marginals import by_pair
from assocd.solvers.hypotheses.route import narrow_order
from assocd.solvers.hypotheses.sampling import Sampling
from benchmarks.fusion import kinds, scenes
from benchmarks.fusion.accuracy import probabilities
from tests.references import enumerate_hypotheses


class Parts:
    """A problem of one cluster, laid out as the solver has it."""

    def __init__(self, fields):
        self.budget = Budget(assocd.Limits())
        self.problem = read_hypotheses(as_fields(None, fields), self.budget).problem
        self.found = lay_out_hypotheses(self.problem, self.budget)
        self.given = self.found.clusters, self.found.lists, np.arange(1)
        assert self.found.clusters.size == 1
        self.balanced = balance.balance(*self.given, 1, self.budget)
        self.beams = beams.Beams(
            *self.given, narrow_order(*self.given[::2], self.budget), self.balanced, 0, self.budget
        )
        self.events = np.zeros((16, self.problem.track_count), np.int32)

    def run_beams(self, width):
        self.beams.run(np.full((2, 1), float(width)), math.inf, self.events)
        self.beams.pool()

    def as_given(self, listed):
        return self.found.shares * listed[self.found.places]


def all_subsets(seed, required=0):
    """Three tracks that may each hold any two or fewer of five measurements; and the enumerated answer."""
    rng = np.random.default_rng(seed)
    sets = [[j for j in range(5) if bits >> j & 1] for bits in range(32) if bits.bit_count() < 3] * 3
    tracks, weights = np.arange(3).repeat(16), np.exp(rng.normal(0, 1.5, 48))
    clutter = rng.uniform(0.1, 1, 5) * (np.arange(5) >= required)
    lists = {"tracks": tracks, "measurements": sets, "weights": weights}
    fields = {"hypotheses": lists, "clutter_weights": clutter, "track_count": 3}
    return fields, *enumerate_hypotheses(tracks, sets, weights, clutter, 3)


@pytest.mark.parametrize("required", [0, 2])
def test_narrow_beams_are_unbiased_and_know_their_variance(required):
    fields, truth, log_total = all_subsets(0, required)
    parts, totals, sums, variances = Parts(fields), [], [], []
    scale = parts.found.tops.sum() + np.log(fields["clutter_weights"][required:]).sum()
    for _ in range(1500):
        parts.run_beams(20)
        swept = parts.beams.swept[0, 0]
        assert swept["cut"] > -math.inf
        totals.append(math.exp(swept["log_partition"] + scale - log_total))
        sums.append(totals[-1] * parts.as_given(parts.beams._found[0]))
        variances.append(totals[-1] ** 2 * swept["variance"])
    assert abs(np.mean(totals) - 1) < 4 * np.std(totals) / len(totals) ** 0.5
    assert (np.abs(np.mean(sums, 0) - truth) < 4.5 * np.std(sums, 0) / len(sums) ** 0.5 + 5e-4).all()
    assert np.var(totals) < 1.2 * np.mean(variances) < 20 * np.var(totals)


def test_drawn_events_follow_the_probabilities():
    fields, truth, _ = all_subsets(1)
    parts = Parts(fields)
    parts.events = np.zeros((40_000, 3), np.int32)
    parts.run_beams(10_000)
    drawn = np.bincount(parts.events.ravel(), minlength=48) / len(parts.events)
    np.testing.assert_allclose(parts.as_given(drawn), truth, atol=0.01)


@pytest.mark.parametrize("sensors", [None, [0, 0, 1, 1, 2], [0] * 5, range(5)])
@pytest.mark.parametrize("required", [0, 2])
@pytest.mark.parametrize("jolt", [0, 1])
def test_the_worm_is_unbiased_under_any_parts_and_prices(sensors, required, jolt):
    fields, truth, _ = all_subsets(2, required)
    parts, found = Parts(fields), np.zeros(48)
    parts.run_beams(20)
    prices = parts.beams.prices + jolt * np.random.default_rng(0).normal(size=8)
    sampling = Sampling(*parts.given, sensors and np.array(sensors), prices, parts.events, 0, parts.budget)
    chains = sampling.chains(found)
    chains.begin(np.array([1e9]))
    chains.finish(0.004, np.array([1e8]), 1e8)
    np.testing.assert_allclose(parts.as_given(found), truth, atol=0.004)


def test_the_quick_logarithm():
    with np.errstate(over="ignore"):
        for state in np.random.default_rng(0).integers(0, 2**64, 2000, np.uint64):
            assert draw_log(state)[1] == pytest.approx(math.log(draw(state)[1]), abs=1e-6)


@pytest.mark.parametrize("power", [1, 1e3, 1e6])
def test_the_balance_leaves_each_measurement_wanted_about_once(power):
    parts = Parts(sharpened(scenes.as_hypotheses(scenes.grid(3, 3, 2, scenes.ORDINARY, 0)), power))
    clusters, lists, _ = parts.given
    prices, shares, _ = parts.balanced
    wanted = clusters.node_sums(by_pair(clusters, lists, shares)) + np.exp(-prices)
    assert np.abs(wanted[9:] - 1).sum() < 1


def sharpened(fields, power):
    lists = fields["hypotheses"] | {"weights": power * fields["hypotheses"]["weights"]}
    return fields | {"hypotheses": lists, "clutter_weights": power * fields["clutter_weights"]}


def assert_is_right(fields, **options):
    result, truth = assocd.solve(**fields, **options), assocd.solve(**fields, method="exact", effort=5)
    assert result.target_met
    assert np.abs(probabilities(result) - probabilities(truth)).max() <= result.error_estimate + 1e-9
    return result


@pytest.mark.parametrize("method", ["auto", "sample"])
def test_a_convoy_is_not_read_one_place_ahead(method):
    result = assert_is_right(kinds.convoy(), method=method)
    assert result.miss_probabilities[-1] < 1e-6


@pytest.mark.parametrize("method", ["auto", "sample"])
@pytest.mark.parametrize("seed", range(3))
def test_a_convoy_beside_a_crowd_has_both_readings(method, seed):
    result = assocd.solve(**kinds.convoy_and_crowd(), method=method, seed=seed)
    assert result.target_met
    assert result.edges.probabilities[0] == pytest.approx(0.630, abs=result.error_estimate)


def first_keeps_its_target(scene):
    """For a line in which each target's detections stay together: by a recursion on who has taken the next target."""
    means, points = scene.means[np.argsort(scene.means[:, 1])], np.array([each.measurements for each in scene.sensors])
    sensor, count, n = scene.sensors[0], len(points), len(means)
    noise, variance = sensor.noise_covariance[0, 0], 0.09 + sensor.noise_covariance[0, 0] / count
    logs = -((means[:, None] - points.mean(axis=0)) ** 2).sum(axis=2) / (2 * variance)
    logs -= ((points - points.mean(axis=0)) ** 2).sum(axis=(0, 2)) / (2 * noise)
    miss = 1 - sensor.detection_probability
    logs += count * math.log(sensor.detection_probability / miss / sensor.clutter_density / (2 * math.pi * noise))
    logs += math.log(noise / count / variance)
    if means[:, 1].mean() < points[..., 1].mean():
        logs, means = logs[::-1, ::-1], means[::-1]
    kept, moved = np.array([logs[0, 0], -math.inf]), np.array([0, logs[0, 1]])
    for track in range(1, n):
        onward = logs[track, track + 1] if track + 1 < n else -math.inf
        kept, moved = (
            np.array([logsumexp([*each, each[0] + logs[track, track]]), logsumexp(each) + onward])
            for each in (kept, moved)
        )
    (track,) = np.flatnonzero((scene.means == means[0]).all(axis=1))
    return track, 1 / (1 + math.exp(logsumexp(moved) - logsumexp(kept)))


@pytest.mark.parametrize(("tracks", "sensors"), [(30, 6), (150, 6)])
@pytest.mark.parametrize("seed", range(4))
def test_a_shifted_line_agrees_with_a_recursion(seed, tracks, sensors):
    scene = kinds.formation(seed, 1, tracks, sensors)["multisensor"]
    scene = replace(scene, sensors=[replace(each, gate_probability=1 - 1e-8) for each in scene.sensors])
    (track, expected), result = first_keeps_its_target(scene), assocd.solve(scene)
    own = (result.edges.tracks == track) & np.isin(result.edges.measurements, [0, tracks - 1])
    assert (result.exact, result.target_met) == (False, True)
    # The recursion leaves out the tracks that only some sensors see.
    assert result.edges.probabilities[own].sum() == pytest.approx(expected, abs=result.error_estimate + 0.01)


@pytest.mark.parametrize("seed", range(6))
def test_a_shifted_line_in_a_large_crowd_is_right_or_says_that_it_may_not_be(seed):
    line = scenes.as_hypotheses(kinds.formation(seed, 1, 25, 5)["multisensor"])
    crowd = scenes.as_hypotheses(scenes.grid(8, 8, 2, scenes.ORDINARY, seed))
    truth = assocd.solve(**line, method="exact").hypothesis_probabilities
    result = assocd.solve(**kinds.chained(line, crowd), effort=0.3)
    assert np.abs(result.hypothesis_probabilities[: truth.size] - truth).max() <= result.error_estimate


@pytest.mark.parametrize(
    "fields",
    [
        pytest.param(lambda: kinds.formation(0, 6, 14, 2), id="formation"),
        pytest.param(lambda: kinds.bearings(0, 6), id="bearings"),
        pytest.param(lambda: kinds.trees(0), id="trees"),
        pytest.param(lambda: kinds.cells(0, 2), id="cells"),
        pytest.param(lambda: kinds.all_assigned(0, 3), id="no misses or clutter"),
        pytest.param(lambda: {"multisensor": scenes.grid(3, 3, 2, scenes.ORDINARY, 1)}, id="ordinary"),
    ],
)
@pytest.mark.parametrize("options", [{"effort": 0.05}, {"method": "sample"}], ids=["beams", "sample"])
def test_each_kind_is_within_its_estimate(fields, options):
    assert not assert_is_right(fields(), **options).exact


@pytest.mark.parametrize("power", [30, 1e4, 1e8])
def test_the_whole_range_of_weights(power):
    assert_is_right(sharpened(scenes.as_hypotheses(scenes.grid(2, 4, 2, scenes.ORDINARY, 0)), power), method="sample")


def test_chains_search_for_their_starts_where_no_beam_reaches_an_event():
    fields = scenes.as_hypotheses(kinds.all_assigned(0, 3)["multisensor"])
    result = assocd.solve(**fields, limits=assocd.Limits(max_table_bytes=3_000))
    error = np.abs(probabilities(result) - probabilities(assocd.solve(**fields, method="exact"))).max()
    assert error < 0.1
    assert error <= result.error_estimate


def test_lists_with_no_event_are_refused_however_wide():
    rng = np.random.default_rng(0)
    sets = [rng.permutation(100)[:3].tolist() for _ in range(1200)]  # 40 tracks need 120 measurements
    lists = {"tracks": np.arange(40).repeat(30), "measurements": sets, "weights": np.ones(1200)}
    with pytest.raises(assocd.TooCostlyError, match="there may be none"):
        assocd.solve(hypotheses=lists, track_count=40, measurement_count=100, effort=0.1)


def test_a_beam_that_cuts_nothing_proves_that_there_is_no_event():
    lists = {"tracks": [0, 1], "measurements": [[0, 1], [1, 2]], "weights": [1, 1]}
    with pytest.raises(assocd.InfeasibleError, match="no joint event"):
        assocd.solve(hypotheses=lists, track_count=2, measurement_count=3, method="sample")


def test_narrow_beams_among_enormous_weights_are_right_or_say_that_they_may_not_be():
    doubted = 0
    for seed in range(200):
        rng = np.random.default_rng(seed)
        n, m = rng.integers(8, 13), rng.integers(12, 19)
        tracks = np.arange(n).repeat(rng.integers(6, 20))
        sets = [np.unique(rng.integers(0, m, rng.integers(0, 5))).tolist() for _ in tracks]
        lists = {"tracks": tracks, "measurements": sets, "weights": rng.normal(0, 1e5, tracks.size)}
        fields = {"hypotheses": lists, "miss_weights": np.zeros(n), "measurement_count": m, "scale": "log"}
        parts = Parts(fields)
        parts.run_beams(30)
        narrow, truth = parts.beams.pooled, assocd.solve(**fields, method="exact").hypothesis_probabilities
        listed = parts.found.places[: truth.size] >= 0
        errors = np.abs(parts.as_given(narrow.probabilities)[: truth.size] - truth)[listed]
        assert errors.max() <= narrow.estimates[0] + 1e-9
        doubted += narrow.estimates[0] == 1
    assert doubted < 100
