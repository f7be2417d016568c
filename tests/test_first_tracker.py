"""The blocks of docs/first-tracker.md and docs/tracker.md, and the examples they link to, as a reader runs them."""

import csv
import math
import re
import runpy
from datetime import datetime

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import assocd
from examples.boxes import DEFAULTS
from examples.ships import follow_ships
from tests.manual import ROOT, blocks
from tests.tracking.scenes import CAMERA, assert_same, run, walkers

TRACKER, RUN, PLOT, SERVED = blocks("docs/first-tracker.md", "python")


def execute(*codes):
    exec("\n".join(codes), names := {"assocd": assocd})
    return names


def test_the_pages_print_what_they_say_and_draw_their_picture(server, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    codes = TRACKER, RUN, PLOT, SERVED.replace("http://127.0.0.1:8000", server.url)
    codes += (blocks("README.md", "python")[0],)
    execute(*codes)["plt"].close("all")
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", "".join(codes))
    assert (tmp_path / "first-tracker.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["radar", "boxes", "ships", "own_prediction"])
def test_an_example_prints_what_it_says(name, capsys):
    runpy.run_path(str(path := ROOT / f"examples/{name}.py"), run_name="__main__")
    shown = re.findall(r"print\(.*\)  # (.*)", path.read_text())
    assert shown
    assert capsys.readouterr().out.splitlines() == shown


def test_on_other_seeds_the_targets_are_found_followed_and_given_up():
    followed = only_four = ended = 0
    for seed in range(1_000, 1_040):
        names = execute(TRACKER, RUN.replace("rng(0)", f"rng({seed})"))
        distances = np.linalg.norm(names["results"][30].positions[:, None] - names["paths"][30], axis=2)
        followed += distances.shape == (4, 4) and distances.min(axis=0).max() < 4
        only_four += max(tracks.ids.max(initial=0) for tracks in names["results"]) == 4
        for clutter in names["rng"].uniform([0, -25], [100, 25], (10, 10, 2)):
            tracks = names["tracker"].update(clutter)
        ended += not tracks.ids.size
    assert (followed >= 32, only_four >= 24, ended >= 36) == (True, True, True)


def test_one_still_target_is_found_under_the_pages_model():
    results = run([{"detections": np.array([[50.0, 0]])}] * 500, **execute(TRACKER)["MODEL"])
    assert {tuple(tracks.ids) for tracks in results[5:]} == {(1,)}


def test_the_request_over_http(http):
    (first, second) = http.post("/v1/tracks", content=blocks("docs/tracker.md", "sh")[0].split("'")[1]).json()[
        "results"
    ]
    assert (first["ids"], second["ids"], second["matches"]) == ([], [1], [0])


def test_the_defaults_for_boxes_are_those_in_the_example():
    assert len(DEFAULTS.keys() - {"sensors"}) == 10
    assert DEFAULTS["sensors"][0].keys() == {"noise", "false_alarms", "detection_probability"}
    assert_same(run(walkers(0), **CAMERA, **DEFAULTS), run(walkers(0), **CAMERA))


def test_one_ship_that_reports_alone_is_followed():
    results = list(follow_ships((10 * k, 50 * k, 0, -1) for k in range(100)))
    assert {tuple(tracks.ids) for tracks in results} == {(1,)}
    np.testing.assert_allclose(results[-1].velocities, [[5, 0]], atol=0.01)


@pytest.mark.filterwarnings("ignore:a scan that repeats")  # two receivers heard some reports
@pytest.mark.parametrize(("with_numbers", "least"), [(True, 0.98), (False, 0.83)])
def test_real_ships_are_followed_from_their_reports(data_file, with_numbers, least):
    rows = list(csv.DictReader(data_file("solent-ais.csv").read_text().splitlines()))
    ships = [int(row["ship"]) for row in rows]
    reports = [
        (
            datetime.fromisoformat(row["Time"] + "Z").timestamp(),
            (float(row["Longitude_degrees"]) + 1.1) * 111_200 * math.cos(math.radians(50.8)),
            (float(row["Latitude_degrees"]) - 50.8) * 111_200,
            ship if with_numbers else -1,
        )
        for row, ship in zip(rows, ships)
    ]
    together = np.zeros((max(ships) + 1, len(rows)))
    for ship, tracks in zip(ships, follow_ships(reports)):
        together[ship, tracks.ids[tracks.matches == 0]] += 1
    idf1 = 2 * together[linear_sum_assignment(together, maximize=True)].sum() / (len(rows) + together.sum())
    assert idf1 > least
