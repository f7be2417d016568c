import csv
import gzip
import io
import json
import os
import pty
import re
import select
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import assocd
from assocd.cli import main
from assocd.cli.tracking.picture import Picture
from tests.manual import ROOT, blocks
from tests.recordings.scenes import idf1

CASES, SAMPLE = ROOT / "tests/cases/detections", ROOT / "examples/detections.csv"
POINTS, BOXES = (str(ROOT / f"tests/cases/models/{name}.json") for name in ("points", "boxes"))  # never rewritten
COMMAND = [sys.executable, "-m", "assocd", "track"]
RADAR = "--region=-1500,1500,-1500,1500", "--speed", 10, "--lifetime", 100, "--false-alarms", 0.1, "--noise", "2,0.002"
LIVE_RADAR = *RADAR, "--velocity-walk", 0.1, "--live"


@pytest.fixture
def track(tmp_path, capsys):
    def run(content, *flags, command="track"):
        path = content
        if isinstance(content, str):
            (path := tmp_path / "input.csv").write_text(content, "utf-8")
        status = main([command, str(path), *map(str, flags)])
        out, err = capsys.readouterr()
        return status, out, "".join(line for line in err.splitlines(True) if "compiling kernels" not in line)

    return run


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def sample_scans():
    rows = np.loadtxt(SAMPLE, delimiter=",", skiprows=1)
    return [rows[rows[:, 0] == time, 1:] for time in range(60)]


@pytest.fixture
def pipe(track):
    def run(content, *flags):
        reading, writing = os.pipe()
        with open(writing, "w") as stream:
            stream.write(content)
        with open(reading):
            return track(Path(f"/dev/fd/{reading}"), "--live", *flags)

    return run


def ships(time):
    """Where two are: one passes north of the sensor, and one west of it. So each kind of bearing wraps round."""
    return np.array([[-150 + 10 * time, 1000], [-800, -120 + 8 * time]])


def radar(name="bearing_true", times=range(30)):
    """The ships' ranges and bearings, with noise of 2 and of 0.002 radians."""
    rng, lines = np.random.default_rng(0), [f"time,range,{name}\n"]
    for time in times:
        for x, y in ships(time):
            angle = np.arctan2(y, x) + rng.normal(0, 0.002)
            bearing = {"az_rad": angle, "az_deg": np.degrees(angle), "bearing_true": (90 - np.degrees(angle)) % 360}
            lines.append(f"{time},{np.hypot(x, y) + rng.normal(0, 2):.2f},{bearing[name]:.5f}\n")
    return "".join(lines)


def misses(out):
    """The distance from each row of the output to the nearer ship."""
    rows = np.array([[row[name] for name in ("time", "x", "y")] for row in table(out)], float)
    return np.array([np.hypot(*(ships(time) - place).T).min() for time, *place in rows])


def test_the_manual_and_the_readme_show_what_happens(track, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(ROOT)
    for page in ("docs/recordings.md", "README.md"):
        command, *told = next(block for block in blocks(page, "console") if "assocd track" in block).splitlines()
        _, _, _, file, plot, picture, _, _ = shlex.split(command)
        status, _, err = track(Path(file), plot, tmp_path / picture)
        assert status == 0
        assert (tmp_path / picture).read_bytes().startswith(b"\x89PNG")
        for line, shown in zip(err.splitlines(), told, strict=True):
            assert re.sub(r"\d\.\d+", "", line).startswith(re.sub(r"\d\.\d+", "", shown).removesuffix(" ..."))
    exec(code := blocks("docs/recordings.md", "python")[0], {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*\)  # (.*)", code)


@pytest.mark.parametrize("name", ["laptrack.csv", "trackpy.csv", "trackmate7.csv"])
def test_the_exports_of_other_programs_give_three_tracks_through_the_empty_frame(track, name):
    status, out, _ = track(CASES / name)
    assert status == 0
    assert out.startswith("time,id,x,y,")
    assert [(row["time"], row["id"]) for row in table(out)] == [(str(t), name) for t in range(12) for name in "123"]
    given = [row for row in table((CASES / name).read_text()) if row.get("FRAME", "0").isdecimal()]
    for row in table(out):
        assert (row["row"] == "") == (row["time"] == "5")
        if row["row"]:
            detection = {key.lower().removeprefix("position_"): text for key, text in given[int(row["row"])].items()}
            assert detection["frame"] == row["time"]
            assert [float(row[axis]) for axis in "xy"] == pytest.approx([float(detection[a]) for a in "xy"], abs=0.4)


@pytest.mark.parametrize("name", ["mot-shuffled.txt", "mot-raw-scores/det/det.txt"])
def test_motchallenge_gives_motchallenge(track, name):
    status, out, err = track(CASES / name)
    rows = np.loadtxt(io.StringIO(out), delimiter=",")
    assert status == 0
    assert rows[:, :2].tolist() == [[frame, name] for frame in range(1, 13) for name in (1, 2, 3)]
    np.testing.assert_allclose(rows[0, 2:], [-10.8, 239.2, 50, 130, 1, -1, -1, -1], atol=1.5)
    if "raw" in name:
        assert re.search("line 1, column 7: '3.0263' is a score that is not a probability.*--ignore-scores", err)
        assert "--boxes 800,600" in err
        _, same, err = track(CASES / name, "--ignore-scores")
        assert (same, "score" in err) == (out, False)


@pytest.mark.parametrize(
    "content",
    [
        *(CASES / name for name in ("laptrack.csv", "trackpy.csv", "trackmate7.csv", "mot-shuffled.txt")),
        "Time,Latitude_degrees,Longitude_degrees,COG_degrees\n2016-01-12 13:02:11.218,50.77,-1.09,157.8\n",
        "t,distance,brg_true\n0,120.5,45.5\n",
    ],
)
def test_solve_sends_detections_here(track, content):
    status, out, err = track(content, command="solve")
    assert (status, out) == (1, "")
    assert "run assocd track" in err


def test_the_order_of_the_rows_changes_only_their_numbers(track):
    header, *lines = SAMPLE.read_text().splitlines(True)
    ordered, backward = (table(track(header + "".join(rows), "--model", POINTS)[1]) for rows in (lines, lines[::-1]))
    assert ordered == [row | {"row": row["row"] and str(len(lines) - 1 - int(row["row"]))} for row in backward]


def test_a_saved_model_and_the_flags_that_were_printed_give_the_same_tracks(track, tmp_path, http):
    _, out, err = track(CASES / "laptrack.csv", "--save-model", saved := tmp_path / "model.json", "--lifetime", 77)
    assert "model, as given: --lifetime 77\n" in err
    for flags in (["--model", saved], ["--lifetime", 77, *re.search("as found: (.*)", err)[1].split()]):
        _, again, told = track(CASES / "laptrack.csv", *flags)
        assert (again, "as found" in told) == (out, False)
    model = json.loads(saved.read_text())
    assert http.post("/v1/tracks", json={"model": model, "scans": [{"detections": []}]}).status_code == 200

    del model["speed"]
    saved.write_text(json.dumps(model), "utf-16")
    assert re.search(
        r"as given: --noise 0.1 .*\n.*as found: --speed [\d.]+\n",
        track(CASES / "laptrack.csv", "--model", saved, "--noise", 0.1)[2],
    )


def test_stored_models_still_open_and_live_tracks_are_a_trackers(track):
    tracker = assocd.Tracker(**json.loads(Path(POINTS).read_text()))
    lines = track(SAMPLE, "--model", POINTS, "--live", "--json")[1].splitlines()
    first_rows = np.cumsum([0, *map(len, sample_scans())])
    for line, scan, first_row in zip(lines, sample_scans(), first_rows[:-1], strict=True):
        found, tracks = json.loads(line), tracker.update(scan)
        assert (found["time"], found["matches"]) == (tracks.time, tracks.matches.tolist())
        assert found["rows"] == np.where(tracks.matches < 0, -1, first_row + tracks.matches).tolist()
        np.testing.assert_allclose(np.reshape(found["positions"], (-1, 2)), tracks.positions, atol=1e-6)
    assert (
        "as given: --lifetime 60 --boxes 800,600\nassocd: found 3"
        in track(CASES / "mot-shuffled.txt", "--model", BOXES)[2]
    )


def test_a_pipe_is_tracked_as_it_is_written(track):
    header, *lines = SAMPLE.read_text().splitlines(True)
    expected = track(SAMPLE, "--model", POINTS, "--live", "--json")[1].splitlines(True)
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "-", "--model", POINTS, "--live", "--json"], bufsize=0, **pipes) as process:
        process.stdin.write(f"Radar 2, from 1 May 2024\n{header}".encode())
        for time in range(6):
            process.stdin.write("".join(line for line in lines if line.startswith(f"{time},")).encode())
            if time:
                assert select.select([process.stdout], [], [], 120)[0]
                assert process.stdout.readline().decode() == expected[time - 1]
        _, err = process.communicate(b"2,1,1\n", 120)
    assert process.returncode == 1
    assert re.search(rb"'2' is earlier than the newest time, '5'; .* give --max-delay", err)


def test_ctrl_c_ends_a_pipe_and_leaves_its_picture(track, tmp_path):
    track(CASES / "laptrack.csv")  # fills the cache
    command = [*COMMAND, "-", "--model", POINTS, "--live", "--json", "--plot", tmp_path / "live.png"]
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **restore) as process:
        process.stdin.write(b"t,x,y\n1,5,5\n1.0,50,50\n2,,\n")
        assert json.loads(process.stdout.readline())["time"] == 1
        process.send_signal(signal.SIGINT)
        assert (process.wait(120), process.stdout.read()) == (-signal.SIGINT, b"")
    assert (tmp_path / "live.png").read_bytes().startswith(b"\x89PNG")


def test_boxes_whose_scores_start_no_track_bring_a_warning(track):
    content = "frame,left,top,width,height,conf\n" + "".join(f"{frame},9,9,20,50,0.35\n" for frame in range(9))
    assert re.search("hardly a box has the score of 0.55 .*--ignore-scores\n.*found 0 tracks", track(content)[2])
    assert "found 1 track," in track(content, "--ignore-scores", "--boxes", "640x480")[2]


def test_a_server_gives_the_same_output_and_no_numba_is_loaded(track, server):
    program = (
        "import sys; from assocd.cli import main\n"
        "sys.exit(main(sys.argv[1:]) or ' '.join({'numba', 'fastapi', 'matplotlib'} & set(sys.modules)) or 0)"
    )
    command = [sys.executable, "-c", program, "track", "-", "--url", server.url]
    done = subprocess.run(command, input=gzip.compress((CASES / "trackpy.csv").read_bytes()), capture_output=True)
    assert (done.returncode, done.stdout.decode()) == (0, track(CASES / "trackpy.csv")[1])


def test_long_work_has_a_progress_bar_on_a_terminal(track, monkeypatch):
    monkeypatch.setattr("assocd.cli.tracking.messages._BAR_DELAY", 0)
    screen, terminal = pty.openpty()
    with open(terminal, "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        patch.setattr("tqdm.std._screen_shape_wrapper", lambda: lambda _: (80, 24))
        track(CASES / "laptrack.csv")
    shown = b""
    with suppress(OSError):  # Linux's way to say that the terminal is closed, and all of it has been read
        while part := os.read(screen, 1 << 16):
            shown += part
    os.close(screen)
    assert re.search(rb"fitting: +\d+%.*tracking: +\d+%.*found 3 tracks", shown, re.DOTALL)


@pytest.mark.parametrize(("latitude", "longitude"), [(50, 0), (-17, 179.99), (89.5, -179.9), (0, 359.99)])
def test_degrees_and_dates_come_back_as_they_were_given(track, latitude, longitude):
    rng, step = np.random.default_rng(0), 10 / 111_400 / np.cos(np.radians(latitude))  # 10 m/s toward the east
    rows = [
        (
            f"2024-05-01 12:{time // 6:02}:{time % 6}0",
            latitude + lane / 100 + rng.normal(0, 1e-5),
            longitude + 10 * time * step,
        )
        for time in range(40)
        for lane in range(2)
    ]
    rows = [(time, north, east % 360 if longitude > 180 else (east + 180) % 360 - 180) for time, north, east in rows]
    status, out, _ = track("time,lat,lon\n" + "".join(f"{time},{north},{east}\n" for time, north, east in rows))
    assert (status, len(table(out)), {row["id"] for row in table(out)}) == (0, 80, {"1", "2"})
    assert out.startswith("time,id,latitude,longitude,")
    for row in table(out):
        time, north, east = rows[int(row["row"])]
        assert (row["time"], float(row["latitude"])) == (time, pytest.approx(north, abs=5e-5))
        assert float(row["longitude"]) == pytest.approx(east, abs=step / 2)
        assert (float(row["east_velocity"]), float(row["north_velocity"])) == pytest.approx((10, 0), abs=0.4)


@pytest.mark.parametrize("name", ["az_rad", "az_deg", "bearing_true"])
def test_ranges_and_bearings_give_x_and_y_about_the_sensor(track, tmp_path, monkeypatch, name):
    figures, draw = [], Picture.draw
    monkeypatch.setattr(Picture, "draw", lambda *given: figures.append(draw(*given)) or figures[0])
    status, out, err = track(radar(name), *LIVE_RADAR, "--plot", tmp_path / "out.png")
    assert (status, {row["id"] for row in table(out)}, len(table(out))) == (0, {"1", "2"}, 60)
    assert misses(out).max() < 7
    assert re.fullmatch(r"-?\d+\.\d{3}", table(out)[0]["x"])
    assert "model, as given (angles in radians): --noise 2,0.002 " in err
    assert err.count("warning") == err.count("give --angles compass") == (name == "az_deg")
    dots = figures[0].axes[0].collections[1].get_offsets()
    np.testing.assert_allclose(np.sort(dots, axis=0), np.sort(np.vstack(list(map(ships, range(30)))), axis=0), atol=8)


def test_a_model_of_ranges_and_bearings_is_fitted_and_saved_with_its_kind(track, tmp_path):
    _, out, err = track(radar(), "--save-model", saved := tmp_path / "model.json")
    assert (len(table(out)), "--kind" in err) == (60, False)
    assert misses(out).max() < 4
    (sensor,) = json.loads(saved.read_text())["sensors"]
    assert (sensor["kind"], sensor["noise"]) == ("range_bearing", pytest.approx([2, 0.002], rel=0.4))
    for flags in (["--model", saved], re.search(r"as found \(angles in radians\): (.*)", err)[1].split()):
        assert track(radar(), *flags)[1] == out
    assert "is read as x, y, but the model's sensor is of the kind range_bearing" in track(SAMPLE, "--model", saved)[2]


@pytest.mark.parametrize(
    ("name", "flags", "ship"),
    [
        ("bearing_true", ["--field-of-view", 1], 0),
        ("az_rad", ["--field-of-view", 4], 0),
        ("az_rad", ["--min-range", 900], 0),
        ("bearing_true", ["--max-range", 900], 1),
    ],
)
def test_a_view_is_about_the_sensor_and_its_bearing_0(track, name, flags, ship):
    _, out, err = track(radar(name), *LIVE_RADAR, *flags)
    assert {row["id"] for row in table(out)} == {"1"}
    assert [float(table(out)[-1][axis]) for axis in "xy"] == pytest.approx(ships(29)[ship], abs=5)
    assert "outside the sensor's view was passed over (check --min-range, --max-range and --field-of-view" in err


def test_a_value_that_starts_with_a_minus_needs_no_equals_sign(track):
    spaced = track(radar(), "--region", "-1500,1500,-1500,1500", *LIVE_RADAR[1:])
    assert spaced == track(radar(), *LIVE_RADAR)
    assert spaced[0] == 0


def test_a_resolution_merges_the_detections_of_one_object(track):
    content = "t,x,y\n" + "".join(f"{time},{100 + 3 * time},{y}\n" for time in range(12) for y in (45, 55))
    assert "found 2 tracks" in track(content, *LIVE_RADAR, "--noise", 1)[2]
    rows = table(track(content, *LIVE_RADAR, "--noise", 1, "--resolution", 10)[1])
    assert {(row["id"], row["y"]) for row in rows} == {("1", "50.000")}


def test_a_range_that_noise_cannot_have_made_negative_is_refused_by_its_line(track, pipe):
    content = "time,range,az_rad\n0,5,1\n1,7,1\n1,{},2\n1,-1,3\n"
    for run in (track, pipe):
        assert run(content.format(-3), *LIVE_RADAR)[0] == 0
        status, _, err = run(content.format(-99), *LIVE_RADAR)
        assert (status, ": line 4: -99.0 is no range" in err) == (1, True)


def test_modes_replace_a_velocity_walk_and_are_printed_as_they_are_given(track, tmp_path):
    saved, text = tmp_path / "modes.json", "0.01/20,0.1x0.77/5"
    _, out, err = track(SAMPLE, "--model", POINTS, "--modes", text, "--save-model", saved, "--live", "--json")
    model = json.loads(saved.read_text())
    assert model["modes"] == [{"velocity_walk": 0.01, "duration": 20}, {"velocity_walk": [0.1, 0.77], "duration": 5}]
    assert ("velocity_walk" in model, "as found" in err, f"--modes {text}\n" in err) == (False, False, True)
    assert track(SAMPLE, *re.search("as given: (.*)", err)[1].split(), "--live", "--json")[1] == out
    plain = track(SAMPLE, "--model", POINTS, "--live")[1]
    assert track(SAMPLE, "--model", saved, "--velocity-walk", 0.204, "--live")[1] == plain


def test_a_pipes_late_rows_give_the_tracks_of_the_newest_time(track, pipe):
    times = [0, 1, 2, 3, 4, 5, 9, 6, 7, 10, 8, 11]
    content = radar(times=times)
    status, out, _ = pipe(content, *LIVE_RADAR, "--max-delay", 3)
    assert (status, [int(row["time"]) for row in table(out)[::2]]) == (0, np.maximum.accumulate(times).tolist())
    assert sorted(int(row["row"]) for row in table(out)) == list(range(24))
    assert misses(out).max() < 7
    lines = pipe(content, *LIVE_RADAR, "--max-delay", 3, "--json")[1].splitlines()
    assert [json.loads(line)["time"] for line in lines] == np.maximum.accumulate(times).tolist()

    status, _, err = pipe(content, *LIVE_RADAR, "--max-delay", 2.5)
    assert status == 1
    assert "line 16: '6' is earlier than the newest time, '9', by more than the --max-delay of 2.5" in err
    assert [int(row["time"]) for row in table(track(content, *LIVE_RADAR, "--max-delay", 1)[1])[::2]] == sorted(times)


def test_a_pipe_of_boxes_needs_frames_for_late_rows(pipe):
    rows = ",x1,y1,x2,y2\n" + "".join(f"{time},9,9,30,60\n" for time in (0, 2, 1))
    assert pipe("frame" + rows, "--model", BOXES, "--max-delay", 5)[0] == 0
    assert "number its frames and give --max-delay" in pipe("time" + rows, "--model", BOXES, "--max-delay", 5)[2]


def test_classes_keep_tracks_apart_and_stay_text(track):
    names = ['=HYPERLINK("x","y")', "@a;=1", "-2+3", "-7", "\x1b[2J"]
    writer = csv.writer(text := io.StringIO())
    writer.writerows([("time", "x", "y", "kind"), *((time, 9 + time, 9, name) for time in range(9) for name in names)])
    _, out, _ = track(text.getvalue(), "--model", POINTS, "--columns", "class=kind")
    assert [row["class"] for row in table(out)] == ["'" + names[0], "'@a;=1", "'-2+3", "-7", r"\x1b[2J"] * 9


@pytest.mark.parametrize(
    ("header", "flags", "labels"),
    [
        ("t,x,$y^$,z", ["--columns", "y=3"], ("x", "$y^$")),
        ("t,x,a,b", ["--columns", "x=x"], ("time since 0", "x")),
        ("t,lon,lat,c", ["--live"], ("metres east of longitude", "metres north of latitude")),
    ],
)
def test_the_picture_shows_each_track_and_is_not_shrunk_by_a_wild_point(
    track, tmp_path, monkeypatch, header, flags, labels
):
    figures, draw = [], Picture.draw
    monkeypatch.setattr(Picture, "draw", lambda *given: figures.append(draw(*given)) or figures[0])
    rows = "".join(f"{time},{(time + 90 * lane) / 1e3},{lane / 20},{lane}\n" for time in range(20) for lane in range(3))
    assert track(f"{header}\n{rows}7,80,80,0\n", "--plot", tmp_path / "out.svg", *flags)[0] == 0
    (axes,) = figures[0].axes
    assert (axes.get_xlabel()[: len(labels[0])], axes.get_ylabel()[: len(labels[1])]) == labels
    paths = axes.collections[2].get_segments()
    assert (len(paths), sorted(text.get_text() for text in axes.texts)) == (3, ["1", "2", "3"])
    assert np.ptp(axes.get_ylim()) < 2 * np.ptp(np.vstack(paths)[:, 1])
    assert b"<svg" in (tmp_path / "out.svg").read_bytes()


@pytest.mark.parametrize(
    ("content", "flags", "status", "message"),
    [
        ("t,x,y\n0,0,0\n1,1,1\n2,2,2\n", [], 1, "too few detections .* --region, --speed, .* and --false-alarms"),
        ("frame,x,y\n0,0,0\n400000,1,1\n", [], 1, "ASSOCD_MAX_TABLE_BYTES.; give --live"),
        ("", [], 1, "is empty; give a CSV file"),
        (SAMPLE, ["--noise", -1], 2, "--noise: .*-1"),
        (SAMPLE, ["--noise", 0], 1, "--noise: is 0"),
        (SAMPLE, ["--speed", "1,2,3"], 1, "--speed: has 3 numbers"),
        (SAMPLE, ["--region", "0,1,2"], 2, "--region: give each axis's lowest and highest"),
        (SAMPLE, ["--region", "0,1"], 1, "the scan at time 0: has rows of length 2, but the model's region is 1-D"),
        (SAMPLE, ["--modes", "1/2", "--velocity-walk", 1], 2, "--modes: takes the place of --velocity-walk"),
        (SAMPLE, ["--field-of-view", 90], 2, "--field-of-view: .* not 90.0; give radians"),
        (SAMPLE, ["--min-range", 5, "--max-range", 3], 1, "--min-range: must be below --max-range"),
        ("t,lat,lon\n0,50,1\n", ["--max-range", 900], 1, "the sensor's place is unknown; leave out --max-range"),
        ("t,range,az_rad\n0,5,1\n", ["--model", POINTS], 1, "the model's sensor is of the kind position"),
        ("t,range,az_rad\n0,5,1\n", ["--region", "0,9"], 1, "the region is 1-D; give --region for x and y"),
        ("t,range,az_rad\n0,5,1\n", [*LIVE_RADAR, "--noise", 5], 1, "--noise: is 5 for a bearing"),
        (SAMPLE, ["--effort", -1], 2, "--effort: "),
        (SAMPLE, ["--model", BOXES], 1, "holds points, but the model is of boxes"),
        (CASES / "mot-shuffled.txt", ["--model", POINTS], 1, "holds boxes, but the model is of points"),
        (SAMPLE, ["--model", ROOT / "examples/scene.json"], 2, "scene.json: /"),
        (SAMPLE, ["--model", "absent.json"], 2, "absent.json: there is no such file"),
        (SAMPLE, ["--columns", "x=east"], 1, "has no column 'east'"),
        (SAMPLE, ["--plot", "tracks.doc"], 2, "--plot: give a name that ends in .png"),
        (SAMPLE, ["--plot", "absent/tracks.png"], 2, "a folder that exists"),
        (SAMPLE, ["--save-model", SAMPLE], 2, "is the file of detections"),
    ],
)
def test_refusals(track, content, flags, status, message):
    found, out, err = track(content, *flags)
    assert (found, out) == (status, "")
    assert re.search(message, err.splitlines()[-1])


def test_real_ships_are_tracked_with_no_flags(track, data_file):
    given = table(data_file("solent-ais.csv").read_text())
    lines = (
        ",".join(text for name, text in row.items() if name != "ship") for row in [{k: k for k in given[0]}, *given]
    )
    ids = np.zeros(len(given), int)
    for row in table(track("\n".join(lines))[1]):
        if row["row"]:
            ids[int(row["row"])] = row["id"]
    assert idf1([int(row["ship"]) for row in given], ids) > 0.87


def test_a_real_radars_persistent_returns_bring_a_warning_that_names_flags(track, data_file):
    scans = json.loads(gzip.decompress(data_file("autoferry/scenario17_detections.json.gz").read_bytes()))
    rows = [
        f"{scan['time']},{north},{east}\n"
        for scan in scans
        if scan["sensorID"] == 2
        for north, east in np.reshape(scan["measurement"], (2, -1)).T + scan["ownshipPosition"]
    ]
    status, out, err = track(content := "time,north,east\n" + "".join(rows))
    advised = track(content, "--birth-rate", 0.001, "--confirm-above", 0.9999)[1]
    assert status == 0
    assert 2 <= len({row["id"] for row in table(advised)}) < 0.6 * len({row["id"] for row in table(out)})
    assert re.search("warning: .* false returns that persist .* set --birth-rate .* --confirm-above to 0.9999", err)
