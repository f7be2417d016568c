"""The blocks of docs/first-tracker.md, as a reader would run them."""

import gc
import math
import re

import numpy as np
import pytest

import assocd
from tests.manual import blocks

TRACKER, RUN, PLOT, SERVED, FINDING = blocks("docs/first-tracker.md", "python")
LIMIT, SENSORS = "time_limit_ms=20", '[radar], posterior="set"'


def run(*codes, limit=20_000):
    """By default with a time limit that a busy machine also keeps."""
    assert LIMIT in codes[0]
    names = {}
    try:
        exec("\n".join(codes).replace(LIMIT, f"time_limit_ms={limit}"), names)
    finally:
        gc.unfreeze()
    return names


def test_the_page_prints_what_it_says_and_draws_its_picture(server, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    served = SERVED.replace("http://127.0.0.1:8000", server.url).replace("timeout=1", "timeout=60")
    run(TRACKER, RUN, PLOT, served, FINDING)["plt"].close("all")
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", RUN + SERVED + FINDING)
    assert (tmp_path / "first-tracker.png").read_bytes().startswith(b"\x89PNG")


def test_on_other_seeds_the_tracks_are_nearer_than_the_measurements():
    errors = [run(TRACKER, RUN.replace("rng(0)", f"rng({seed})"))["errors"].mean() for seed in range(1_000, 1_040)]
    assert np.count_nonzero(np.array(errors) < math.sqrt(math.pi / 2)) >= 36


@pytest.mark.parametrize("posterior", ["set", "track"])
@pytest.mark.parametrize(("fusion", "method"), [("joint", "auto"), ("sequential", "auto"), ("sequential", "bp")])
def test_each_choice_of_the_last_table_can_be_put_in(posterior, fusion, method):
    assert SENSORS in TRACKER
    sensors = f"[radar, assocd.Sensor(measurements=[], **RADAR)], {fusion=}, {posterior=}"
    assert run(TRACKER.replace(SENSORS, sensors).replace(LIMIT, f"{LIMIT}, {method=}"), RUN)["errors"].mean() < 1


@pytest.mark.parametrize(("scan", "limit"), [(np.empty((0, 2)), 20_000), ([], 20_000), ([[3, 3]], 1e-6)])
def test_without_measurements_or_without_time_the_tracks_coast(capsys, scan, limit):
    tracks = run(TRACKER, limit=limit)["track"](np.array([[0, 1, 2, 3]]), np.eye(4)[None], [scan] * 3)
    np.testing.assert_allclose(list(tracks), [[[2 * time, 1 + 3 * time, 2, 3]] for time in (1, 2, 3)])
    assert capsys.readouterr().out.count("no answer in time") == 3 * (limit < 1)


def test_targets_are_found_and_their_tracks_end_when_they_are_gone():
    found = ended = 0
    for seed in range(1_000, 1_020):
        names = run(TRACKER, RUN.replace("rng(0)", f"rng({seed})"), FINDING)
        clutter = names["rng"].uniform([0, -25], [100, 25], (10, 10, 2))
        reports = list(names["find_and_track"]([*names["scans"], *clutter]))
        (ids, means), paths = reports[30], names["paths"][30]
        distances = np.linalg.norm(means[:, None, :2] - paths, axis=2)
        found += len(set(ids)) == len(ids) == 4 and distances.min(axis=0).max() < 4
        ended += not len(reports[-1][0])
    assert found >= 16
    assert ended >= 18


def test_it_may_have_no_tracks():
    (means,) = run(TRACKER)["track"](np.empty((0, 4)), np.empty((0, 4, 4)), [[[0, 0]]])
    assert means.shape == (0, 4)


def test_a_missed_target_is_reported(capsys):
    def with_little_work(scene, **options):
        return assocd.solve(scene, **options, target_error=1e-6, limits=assocd.Limits(max_operations=10**7))

    means = np.random.default_rng(0).normal(size=(25, 4))
    list(run(TRACKER)["track"](means, np.tile(np.eye(4), (25, 1, 1)), [means[:, :2]], with_little_work))
    assert "error_estimate 0." in capsys.readouterr().out
