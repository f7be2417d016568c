"""Closed tracking loops under each method, fusion and fit, the fit's cost, and `Tracker` beside its peers."""

import argparse
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

import assocd
from assocd.solvers.posteriors.mixtures import Posteriors
from benchmarks.fusion import kinds, scenes
from benchmarks.report import Report, Rows, is_standard_run, timing_rows
from benchmarks.speed.measure import duration, in_turn, megabytes, multiple, peak_memory
from benchmarks.tracks import ferry, late, loops, modes, points, radar, scenarios, speed, tuning
from benchmarks.tracks.loops import by_assocd
from benchmarks.tracks.scenarios import Look, Scenario

_FIRST_SEED = 1_000  # the fit's constants and the rivals' rules were chosen on seeds below 100
_MOST_JOINT = 4  # sensors
_IN_TURN = {
    "true associations": loops.true_associations,
    "nearest neighbour": loops.nearest_neighbour,
    "`bp`": by_assocd("bp", "sequential"),
    "`auto`": by_assocd("auto", "sequential"),
    "`bp`, set": by_assocd("bp", "sequential", "set"),
    "`auto`, set": by_assocd("auto", "sequential", "set"),
}
_JOINT = {"joint": by_assocd(), "joint, set": by_assocd(posterior="set")}


def _made(make: Callable[[np.random.Generator], Scenario], runs: int) -> list[Scenario]:
    return [make(np.random.default_rng(_FIRST_SEED + run)) for run in range(runs)]


@cache
def _one_sensor(runs: int) -> dict[str, list[Scenario]]:
    made = {name: _made(getattr(scenarios, name), runs) for name in ("meeting", "lanes", "crossing")}
    return {"real crowd": scenarios.crowd(range(_FIRST_SEED, _FIRST_SEED + runs))} | made


@cache
def _several_sensors(runs: int) -> dict[str, list[Scenario]]:
    return {f"`{name}`": scenarios.bouncing(name) for name in scenarios.BOUNCING} | {
        "appearing": _made(scenarios.appearing, max(runs // 3, 1)),
        "graded meeting": _made(partial(scenarios.meeting, sensors=2, graded=True), max(runs // 3, 1)),
    }


def _loops(found: dict[str, list[Scenario]], measure: str, updates: dict[str, loops.Update]) -> Rows:
    """Run each kind of scene under each of the `updates`. `measure` is "GOSPA" or "position error"."""
    yield ["kind", "update", measure, "lost", "kept", "time"]
    for kind, runs in found.items():
        if not runs:
            print(f"{kind} is left out, since its data is absent", file=sys.stderr)
            continue
        served = [name for name in updates if name not in _JOINT or len(runs[0].looks[0]) <= _MOST_JOINT]
        outcomes = [[loops.follow(run, updates[name]) for name in served] for run in runs]
        means = np.mean([[[*score, seconds] for score, seconds in row] for row in outcomes], axis=0)
        for name, (error, gospa, lost, kept, seconds) in zip(served, means):
            shown = gospa if measure == "GOSPA" else error
            yield [kind, name, f"{shown:.2f}", f"{lost:.0%}", f"{kept:.0%}", duration(seconds)]


def _requests(scenario: Scenario, update: loops.Update) -> list[assocd.Multisensor]:
    """The requests that a closed loop over the scenario makes."""
    found = []

    def noting(tracks: Posteriors, looks: list[Look], _scenario: Scenario) -> Posteriors:
        found.append(loops.request(tracks, looks, scenario))
        return update(tracks, looks, scenario)

    loops.follow(scenario, noting)
    return found


def _solve_all(requests: list[assocd.Multisensor], method: str, **fields: str) -> None:
    for request in requests:
        assocd.solve(replace(request, **fields), method=method)  # type: ignore[arg-type]


def _cost_of_fit(runs: int) -> Rows:
    """The time of the same requests with the set fit, over their time without it."""
    found = _one_sensor(runs) | _several_sensors(runs)
    cases = {name: _requests(each[0], _IN_TURN["`bp`, set"]) for name, each in found.items() if each}
    if ships := kinds.ships():
        cases["ship scans"] = [fields["multisensor"] for fields in ships]
    cases["ordinary grid of 1,024"] = [scenes.grid(32, 32, 1, scenes.ORDINARY, 0)]
    cases["sharp grid of 256"] = [scenes.grid(16, 16, 1, scenes.SHARP, 0)]
    for side in (10, 20):
        cases[f"{side**2} sharp tracks in one gate"] = [scenes.grid(side, side, 1, scenes.SHARP, 0, spacing=0.3)]
    ways = {"`bp`": ("bp", "sequential"), "`auto`": ("auto", "sequential"), "joint": ("auto", "joint")}
    yield ["a call with the set fit, over one without", *ways]
    for kind, requests in cases.items():
        cells = []
        for method, fusion in ways.values():
            if fusion == "joint" and not 1 < len(requests[0].sensors) <= _MOST_JOINT:
                cells.append("")
                continue
            calls = (partial(_solve_all, requests, method, fusion=fusion, posterior=fit) for fit in ("set", "track"))
            fitted, plain = in_turn(*calls, rounds=5)
            cells.append(f"{fitted / plain:.2f}")
        yield [kind, *cells]


def _scaling() -> Rows:
    rows = []
    for fusion, method, spacing in (("sequential", "bp", 3), ("joint", "auto", 8)):
        grids = (scenes.grid(side, 50, 2, scenes.SPARSE, 0, spacing) for side in (200, 20))
        calls = [partial(_solve_all, [grid], method, fusion=fusion, posterior="set") for grid in grids]
        work, (slow, quick) = f"{fusion}, `{method}`, set: 10,000 tracks against 1,000", in_turn(*calls, rounds=7)
        rows.append(multiple(f"{work}, time", slow, quick))
        rows.append(multiple(f"{work}, memory", peak_memory(calls[0]), peak_memory(calls[1]), megabytes))
    calls = [
        partial(_solve_all, [scenes.grid(10, 10, count, scenes.SPARSE, 0)], "bp", fusion="sequential", posterior="set")
        for count in (40, 4)
    ]
    slow, quick = in_turn(*calls, rounds=7)
    yield from timing_rows([*rows, multiple("sequential, `bp`, set: 40 sensors against 4, time", slow, quick)])


def _boxes() -> Rows:
    from benchmarks.tracks import boxes  # only this table and those of files need the `bench` extra

    return boxes.table()


def _files(given: argparse.Namespace) -> Rows:
    from benchmarks.tracks import files

    return files.table(given.first_seed)


def _file_speed(given: argparse.Namespace) -> Rows:
    from benchmarks.tracks import files

    return files.speed_table(given.first_seed)


def _side_by_side() -> Rows:
    """The table that examples/side_by_side.py prints."""
    heading, _, *rows = subprocess.check_output([sys.executable, "-m", "examples.side_by_side"], text=True).splitlines()
    for line in (heading, *rows):
        yield line.strip("| ").split(" | ")


def _seeds(given: argparse.Namespace) -> range:
    return range(given.first_seed, given.first_seed + given.seeds)


_TABLES: dict[str, Callable[[argparse.Namespace], Rows]] = {
    "one": lambda given: _loops(_one_sensor(given.runs), "position error", _IN_TURN),
    "several": lambda given: _loops(_several_sensors(given.runs), "GOSPA", _IN_TURN | _JOINT),
    "cost": lambda given: _cost_of_fit(given.runs),
    "side-by-side": lambda _: _side_by_side(),
    "scaling": lambda _: _scaling(),
    "points": lambda given: points.table(_seeds(given), given.stonesoup_seeds),
    "modes": lambda given: modes.table(_seeds(given)),
    "ferry": lambda _: ferry.table(),
    "radar": lambda given: radar.table(_seeds(given)),
    "late": lambda given: late.table(_seeds(given)[: max(given.seeds // 2, 1)]),
    "boxes": lambda _: _boxes(),
    "speed": lambda _: speed.table(),
    "files": _files,
    "file-speed": _file_speed,
}
_TUNERS = {"single-walk": modes.tune, "ferry": ferry.tune, "ferry-nearest": ferry.tune_nearest}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tracks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=_TABLES, help="just these")
    parser.add_argument(
        "--runs", type=int, default=60, help="of each kind with one sensor; a third of that with several"
    )
    parser.add_argument("--first-seed", type=int, default=_FIRST_SEED, help="of the tables of whole trackers")
    parser.add_argument("--seeds", type=int, default=60, help="how many, for each scene; `late` takes half")
    parser.add_argument("--stonesoup-seeds", type=int, default=5, help="how many Stone Soup runs on, in `points`")
    parser.add_argument(
        "--tune",
        choices=[*tuning.RIVALS, *_TUNERS, "trackpy", "laptrack"],
        help="print this tracker's best rules; Stone Soup takes hours",
    )
    arguments = parser.parse_args()
    if arguments.tune in ("trackpy", "laptrack"):
        from benchmarks.tracks import files

        (files.tune if arguments.tune == "trackpy" else files.tune_laptrack)()
        return
    if arguments.tune in _TUNERS:
        _TUNERS[arguments.tune]()
        return
    if arguments.tune:
        tuning.tune(arguments.tune)
        return
    report = Report("tracks", is_standard_run(parser, arguments))
    assocd.warm_up()
    for name in arguments.only or _TABLES:
        report.table(name, _TABLES[name](arguments))


if __name__ == "__main__":
    main()
