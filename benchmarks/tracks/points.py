"""`Tracker` on points, beside a nearest-neighbour tracker and Stone Soup, each tuned for the scene."""

from functools import partial

import assocd
from benchmarks.report import Rows
from benchmarks.tracks import nearest, recordings, stonesoup

_TRACKERS = ("`Tracker`", "nearest neighbour", "Stone Soup")


def table(seeds: range, stonesoup_runs: int) -> Rows:
    """The trackers of a row see the same recordings.

    Stone Soup is slow, and runs on only the first `stonesoup_runs` of the seeds. Those then have a row of their own.
    """
    yield ["scene", "runs", *(f"{measure}, {name}" for measure in ("GOSPA", "IDF1") for name in _TRACKERS)]
    for scene in recordings.scenes():
        runs = recordings.for_scoring(scene, seeds)
        makers = (
            lambda model: assocd.Tracker(**model),
            partial(nearest.NearestNeighbour, rules=nearest.TUNED[scene]),
            partial(stonesoup.StoneSoup, rules=stonesoup.TUNED[scene]),
        )
        if len(runs) > stonesoup_runs:
            yield _row(scene, runs, makers[:2])
        if stonesoup_runs:
            yield _row(scene, runs[:stonesoup_runs], makers)


def _row(scene: str, runs: list[recordings.Recording], makers: tuple[recordings.Maker, ...]) -> list[str]:
    scores, blanks = [recordings.score(make, runs) for make in makers], [""] * (len(_TRACKERS) - len(makers))
    errors, identities = [f"{gospa:.2f}" for gospa, _ in scores], [f"{100 * idf1:.1f}" for _, idf1 in scores]
    return [scene, str(len(runs)), *errors, *blanks, *identities, *blanks]
