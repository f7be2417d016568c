"""`assocd track FILE` with no flags, run as a user runs it, beside `trackpy` and `laptrack` tuned for each scene.

It needs the `bench` extra.
"""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

import assocd
from benchmarks.report import Rows
from benchmarks.speed.library import SOLENT
from benchmarks.speed.measure import duration, megabytes
from benchmarks.tracks import linking, mot, recordings, tuning
from benchmarks.tracks.mot_scores import COMBINED, score_boxes
from benchmarks.tracks.recordings import Recording, score_reports
from benchmarks.tracks.scores import Report

_SHIPS = SOLENT.with_name("solent-ais.csv")
_RUNS = {"meeting": 20, "meeting in heavy clutter": 10, "crowd": 6}
_RUNS_TO_TUNE_LAPTRACK = {"meeting": 5, "meeting in heavy clutter": 2, "crowd": 3}
_TRACK = ("-m", "assocd", "track")
_LINK = ("-m", linking.__name__)
# Linux counts a parent's memory in its child's peak, so this small process starts the one that is measured.
_MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
subprocess.run([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
_THINNINGS = 4  # runs on the ships with a few rows left out, which show how far chance moves the score


def _python(*arguments: str) -> StringIO:
    """Run Python in a new process, and give what it printed."""
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return StringIO(done.stdout)


def _run_on(detections: pd.DataFrame, *arguments: str) -> StringIO:
    """Write the detections as CSV, and run Python with the arguments and then the file's name."""
    with TemporaryDirectory() as folder:
        detections.to_csv(file := Path(folder, "detections.csv"), index=False)
        return _python(*arguments, str(file))


def _scenes() -> list[str]:
    """Name the scenes of points whose data is present."""
    return [scene for scene in recordings.scenes() if scene in _RUNS]


def _detections(run: Recording) -> pd.DataFrame:
    """Give `time`, `x` and `y` for each detection. Each scan is sorted, so that its order does not tell the targets."""
    scans = [pd.DataFrame({"time": time, "x": scan[:, 0], "y": scan[:, 1]}) for time, (scan,) in enumerate(run.steps)]
    return pd.concat(scans).sort_values(["time", "x"], ignore_index=True)


def _ships() -> Iterator[tuple[pd.DataFrame, pd.Series]]:
    """Give the ships' reports without their `ship` column, and that column; or nothing, if the data is absent."""
    if _SHIPS.exists():
        reports = pd.read_csv(_SHIPS)
        yield reports.drop(columns="ship"), reports["ship"]
    else:
        print("ships are left out, since their data is absent", file=sys.stderr)


def _reports(tracks: pd.DataFrame, run: Recording) -> list[Report]:
    """Split a table of tracks into one report for each step of the recording."""
    times, ids, places = tracks["time"].to_numpy(), tracks["id"].to_numpy(int), tracks[["x", "y"]].to_numpy(float)
    return [Report(ids[times == time], places[times == time]) for time in range(len(run.steps))]


def _with_true_model(run: Recording) -> list[Report]:
    results = assocd.track([{"time": time, "detections": scan} for time, (scan,) in enumerate(run.steps)], **run.model)
    return [Report(tracks.ids, tracks.positions) for tracks in results]


def _with_laptrack(run: Recording, rules: linking.Rules) -> list[Report]:
    return _reports(linking.link(_detections(run), rules, linking.by_laptrack), run)


def _idf1_of_ships(tracks: pd.DataFrame, ships: pd.Series) -> float:
    """Compute IDF1 over reports, from 0 to 1.

    It is twice the reports in the best one-to-one pairing of ships and tracks, over all reports plus those in tracks.
    """
    used = tracks.dropna(subset="row")
    together = pd.crosstab(ships.to_numpy()[used["row"].to_numpy(int)], used["id"].to_numpy()).to_numpy()
    return float(2 * together[linear_sum_assignment(together, maximize=True)].sum() / (len(ships) + len(used)))


def _track_boxes(video: mot.Video, *flags: str) -> list[mot.Tracked]:
    rows = np.loadtxt(_python(*_TRACK, str(mot.FOLDER / video.name / "det.txt"), *flags), delimiter=",", ndmin=2)
    corners = np.hstack([rows[:, 2:4], rows[:, 2:4] + rows[:, 4:6]])
    masks = (rows[:, 0] == number for number in range(1, len(video.frames) + 1))
    return [mot.Tracked(rows[mask, 1].astype(int), corners[mask]) for mask in masks]


def table(first_seed: int) -> Rows:
    """The command fits its model to each file. "True model" is `assocd.track` with the scene's own model.

    The worst ratio is the greatest, over the runs, of the command's GOSPA over that with the true model.
    """
    names = ("command", "true model", "trackpy", "laptrack")
    measures = [f"{measure}, {name}" for measure in ("GOSPA", "IDF1") for name in names]
    yield ["file", "runs", *measures, "worst ratio", "HOTA, command"]
    for scene in _scenes():
        runs = recordings.for_scoring(scene, range(first_seed, first_seed + _RUNS[scene]))
        fitted, linked = (
            [_reports(pd.read_csv(_run_on(_detections(run), *command)), run) for run in runs]
            for command in (_TRACK, (*_LINK, scene))
        )
        told = [_with_true_model(run) for run in runs]
        assigned = [_with_laptrack(run, linking.TUNED_FOR_LAPTRACK[scene]) for run in runs]
        scores = [score_reports(runs, reports) for reports in (fitted, told, linked, assigned)]
        worst = max(
            score_reports([run], [ours])[0] / score_reports([run], [best])[0]
            for run, ours, best in zip(runs, fitted, told)
        )
        errors, identities = [f"{gospa:.2f}" for gospa, _ in scores], [f"{100 * idf1:.1f}" for _, idf1 in scores]
        yield [scene, str(len(runs)), *errors, *identities, f"{worst:.2f}", ""]
    for detections, ships in _ships():
        outputs = (pd.read_csv(_run_on(detections, *command)) for command in (_TRACK, (*_LINK, "ships")))
        ours, theirs = (f"{100 * _idf1_of_ships(tracks, ships):.1f}" for tracks in outputs)
        yield ["ships", "1", "", "", "", "", ours, "", theirs, "", "", ""]
        for seed in range(_THINNINGS):
            kept = np.random.default_rng(seed).random(len(ships)) >= 0.02
            idf1 = _idf1_of_ships(pd.read_csv(_run_on(detections[kept], *_TRACK)), ships[kept])
            yield [f"ships, less 2% of the rows, seed {seed}", "1", *[""] * 4, f"{100 * idf1:.1f}", *[""] * 5]
    if videos := mot.videos():
        for name, flags in {"MOT17, smoothed": (), "MOT17, `--live`": ("--live",)}.items():
            idf1, hota = score_boxes({video.name: _track_boxes(video, *flags) for video in videos})[COMBINED]
            yield [name, str(len(videos)), "", "", "", "", f"{idf1:.1f}", "", "", "", "", f"{hota:.1f}"]


def _cost(detections: pd.DataFrame, *command: str) -> list[float]:
    """Measure one whole process on a file: its wall time in seconds, and its peak resident memory in bytes."""
    seconds, peak = map(float, _run_on(detections, "-c", _MEASURE, *command).read().split())
    return [seconds, peak * (1 if sys.platform == "darwin" else 1024)]


def _cells(seconds: float, peak: float) -> list[str]:
    return [duration(seconds), megabytes(peak)]


def _tenfold(detections: pd.DataFrame, column: str, shift: float | pd.Timedelta) -> pd.DataFrame:
    """Join ten copies, each with that column shifted from the one before."""
    return pd.concat([detections.assign(**{column: detections[column] + copy * shift}) for copy in range(10)])


def _files_to_time(seed: int) -> Iterator[tuple[str, pd.DataFrame, dict[str, pd.DataFrame]]]:
    """Give each scene's name, its detections, and by name the files that have ten times the rows."""
    for scene in (scene for scene in _scenes() if scene in ("meeting", "crowd")):
        (run,) = recordings.for_scoring(scene, range(seed, seed + 1))
        detections = _detections(run)
        larger = {"ten times as long": _tenfold(detections, "time", len(run.steps))}
        if scene == "meeting":
            larger["ten side by side"] = _tenfold(detections, "x", np.ptp(run.model["region"][0]))
        yield scene, detections, larger
    for detections, _ in _ships():
        dated = detections.assign(Time=(dates := pd.to_datetime(detections["Time"])))
        yield "ships", detections, {"ten times as long": _tenfold(dated, "Time", (dates.max() - dates.min()).ceil("s"))}


def speed_table(seed: int) -> Rows:
    """A cost is that of one whole process, with its imports, once the kernels are compiled.

    The ratios are the command's, on a file with ten times the rows, over that on the scene's own file.
    """
    yield ["file", "rows", "time", "memory", "time, trackpy", "memory, trackpy", "time ratio", "memory ratio"]
    for scene, detections, larger in _files_to_time(seed):
        first, theirs = _cost(detections, *_TRACK), _cost(detections, *_LINK, scene)
        yield [scene, f"{len(detections):,}", *_cells(*first), *_cells(*theirs), "", ""]
        for how, file in larger.items():
            ours = _cost(file, *_TRACK)
            ratios = [f"{ratio:.2f}" for ratio in np.divide(ours, first)]
            yield [f"{scene}, {how}", f"{len(file):,}", *_cells(*ours), "", "", *ratios]


def tune() -> None:
    """Print the entries of `linking.TUNED`."""

    def gospa(runs: list[Recording], rules: linking.Rules) -> float:
        return score_reports(runs, [_reports(linking.link(_detections(run), rules), run) for run in runs])[0]

    def mistaken(detections: pd.DataFrame, ships: pd.Series, rules: linking.Rules) -> float:
        return 1 - _idf1_of_ships(linking.link(linking.in_metres(detections), rules), ships)

    for scene in _scenes():
        error = partial(gospa, recordings.for_scoring(scene, range(50, 70)))
        print(f'    "{scene}": {tuning.descend(error, linking.Rules(), linking.CHOICES)},', flush=True)
    for detections, ships in _ships():
        error = partial(mistaken, detections, ships)
        print(f'    "ships": {tuning.descend(error, linking.FIRST_FOR_SHIPS, linking.CHOICES_FOR_SHIPS)},')


def tune_laptrack() -> None:
    """Print the entries of `linking.TUNED_FOR_LAPTRACK`, searching from the present ones."""

    def gospa(runs: list[Recording], rules: linking.Rules) -> float:
        return score_reports(runs, [_with_laptrack(run, rules) for run in runs])[0]

    for scene in _scenes():
        error = partial(gospa, recordings.for_scoring(scene, range(50, 50 + _RUNS_TO_TUNE_LAPTRACK[scene])))
        best = tuning.descend(error, linking.TUNED_FOR_LAPTRACK[scene], linking.CHOICES_FOR_LAPTRACK)
        print(f'    "{scene}": {best},', flush=True)
