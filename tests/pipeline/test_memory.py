"""A request for marginals announces its size before it holds the memory, however small its body is."""

import cbor2
import numpy as np
import pytest

import assocd
from assocd.core.budget import Budget
from assocd.core.team import Team
from assocd.pipeline.routes import BATCH
from tests.memory import MIB, trace

SENSOR = {"detection_probability": 0.9, "clutter_density": 1}
NO_TRACKS = SENSOR | {"means": [], "covariances": [], "measurements": []}
ONE_PAIR = SENSOR | {"means": [[0]], "covariances": [[[1]]], "measurements": [[0]]}
NO_DOUBLES = cbor2.CBORTag(86, b"")


def dense(n, m, **options):
    return {"weights": np.random.default_rng(0).integers(1, 9, (n, m)), **options}


def crowd(n, m, each, **options):
    """Each track has so many hypotheses of two measurements."""
    rng = np.random.default_rng(0)
    sets = [rng.choice(m, 2, replace=False) for _ in range(n * each)]
    part = {"tracks": np.arange(n).repeat(each), "measurements": sets, "weights": rng.integers(1, 9, n * each)}
    return {"hypotheses": part, "miss_weights": 1, "track_count": n, "measurement_count": m, **options}


def wide_patches(extra):
    """A dense cluster, in which one track has so many more measurements."""
    weights = np.zeros((30, 30 + extra), int)
    weights[:, :30] = weights[0] = 1
    return {"weights": weights, "effort": 10_000, "target_error": 1}


def matrix(shape, entries):
    return cbor2.CBORTag(40, [shape, entries])


GROWING = {
    "exact tables": dense(18, 22, method="exact"),
    "tables by effort": dense(18, 22, effort=1_000),
    "patches": wide_patches(20),
    "jpda_star": dense(9, 9, method="jpda_star"),
    "sweep of hypotheses": crowd(6, 60, 20, method="exact"),
    "beams": crowd(20, 40, 20, target_error=0.01),
    "ranking of hypotheses": crowd(20, 40, 20, best_assignments=10, target_error=1, effort=3),
    "dimensions of no covariance": {"gaussian": NO_TRACKS | {"measurements": [[0] * 1_500]}},
    "text among numbers": {"gaussian": ONE_PAIR | {"class_weights": [["a" * 3_000] + [1] * 3_000]}},
    "rows of no entries": cbor2.dumps({"weights": matrix([300_000, 0], []), "scans": []}),
    "columns of no points": cbor2.dumps({"gaussian": NO_TRACKS | {"measurements": matrix([0, 5_000_000], NO_DOUBLES)}}),
}


@pytest.mark.parametrize("name", GROWING)
def test_a_small_request_announces_what_it_will_hold(name):
    traced = trace(GROWING[name])
    assert traced.excess <= 0
    assert traced.size * assocd.Limits.max_table_bytes < 8 * traced.peak + MIB


def test_the_short_entries_of_a_batch_keep_no_spare_room():
    assert trace({"problems": [0] * 6_000}, BATCH).excess <= 0


def test_a_sweep_that_the_time_rules_out_is_not_announced(monkeypatch):
    document = {"weights": np.zeros((20, 24)), "effort": 1_000, "time_limit_ms": 1e6, "target_error": 1}
    document["weights"][:18, :22] = document["weights"][18:, 22:] = 1
    monkeypatch.setattr("assocd.core.deadline.TimeLimit.fit", lambda _, work, operations, share=1: min(operations, 1e6))
    traced = trace(document)
    assert isinstance(traced.outcome, bytes)
    assert traced.size < 0.005
    assert traced.excess <= 0


def test_threads_share_the_limit_on_tables(monkeypatch):
    alone = trace(wide_patches(100), max_table_bytes=32 * MIB)
    monkeypatch.setattr(Budget, "run", lambda _, tasks: Team(3).run(tasks))
    together = trace(wide_patches(100), max_table_bytes=32 * MIB)
    assert together.outcome == alone.outcome
    assert 16 * MIB < together.peak < 34 * MIB


def test_the_sampler_has_room_only_for_the_tables_that_it_makes():
    traced = trace(dense(200, 200, method="sample", target_error=1))
    assert traced.peak < 300 * 200 * 200


def test_one_problem_is_not_told_to_split_a_batch():
    document = crowd(2, 4, 2, best_assignments=1)
    document["hypotheses"]["measurement_sensors"] = [0, 0, 1, 4]
    refusal = trace(document, max_assignment_entries=20).outcome
    assert refusal.detail.startswith("/best_assignments: more than the limit of 20 assignment entries")
