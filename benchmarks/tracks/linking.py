"""What a user with a file of detections might write around `trackpy` or `laptrack`. It needs the `bench` extra.

`python -m benchmarks.tracks.linking SCENE FILE` prints `trackpy`'s tracks as `assocd track FILE` does. It imports
nothing of assocd, so that its time and memory are its own.

The rules were tuned against the truth, which a user does not have: for the least GOSPA on seeds 50 to 69 of each
scene, and for the ships' greatest IDF1 on the very recording that is scored. That IDF1 varies by a point or two
between runs. `trackpy`'s `NearestVelocityPredict` did worse in every scene. `laptrack` is much slower, so it was
tuned on only two to five of those seeds, and its search in heavy clutter was stopped early, in its second round.
"""

import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import trackpy
from scipy.signal import savgol_filter

_DEGREE = 111_200  # metres of latitude


class Rules(NamedTuple):
    search_range: float = 7  # the farthest that a detection may be from its track's last one
    memory: int = 3  # the most frames in a row that a track may miss
    least_length: int = 8  # a track with fewer detections is dropped
    window: int = 9  # the frames over which a straight line is fitted to smooth a position; 1 for no smoothing
    period: float = 1  # the time of a frame
    gap_range: float = 9  # for `laptrack`, what `search_range` is across missed frames


CHOICES = {
    "search_range": (4, 4.5, 5, 5.5, 6, 7, 8, 9, 10, 12),
    "memory": (0, 1, 2, 3, 4, 6, 8),
    "least_length": (1, 2, 3, 5, 8, 12, 16, 20, 30),
    "window": (1, 5, 7, 9, 13, 17, 21),
}
CHOICES_FOR_LAPTRACK = CHOICES | {"search_range": (3, 4, 5, 6, 7, 8, 10), "gap_range": (4, 5, 6, 7, 9, 11, 13, 16)}
FIRST_FOR_SHIPS = Rules(search_range=200, memory=100, least_length=1, window=1, period=2)
CHOICES_FOR_SHIPS = {
    "search_range": (50, 80, 100, 120, 150, 200, 300),
    "memory": (10, 20, 50, 100, 200, 400),
    "period": (0.5, 1, 1.5, 2, 3, 5),
    "least_length": (1, 2, 3, 5),
}
TUNED = {  # by `--tune trackpy`
    "meeting": Rules(search_range=8, memory=3, least_length=8, window=9),
    "meeting in heavy clutter": Rules(search_range=7, memory=3, least_length=8, window=9),
    "crowd": Rules(search_range=5.5, memory=1, least_length=3, window=5),
    "ships": Rules(search_range=120, memory=100, least_length=1, window=1, period=2),
}
TUNED_FOR_LAPTRACK = {  # by `--tune laptrack`
    "meeting": Rules(search_range=5, memory=3, least_length=8, window=9, gap_range=9),
    "meeting in heavy clutter": Rules(search_range=4, memory=3, least_length=8, window=9, gap_range=9),
    "crowd": Rules(search_range=4, memory=1, least_length=3, window=5, gap_range=6),
}


def in_metres(table: pd.DataFrame) -> pd.DataFrame:
    """Give the columns `time`, `x` and `y`. The ships' dates become seconds, and their degrees metres."""
    if "Time" in table:
        dates, north = pd.to_datetime(table["Time"]), table["Latitude_degrees"] * _DEGREE
        east = table["Longitude_degrees"] * _DEGREE * np.cos(np.radians(table["Latitude_degrees"].median()))
        return pd.DataFrame({"time": (dates - dates.min()).dt.total_seconds(), "x": east, "y": north})
    return table


def by_trackpy(table: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    trackpy.quiet()
    # Where too many detections compete for an exact answer, the adaptive search narrows the range instead of failing.
    return trackpy.link(
        table, rules.search_range, memory=rules.memory, pos_columns=["x", "y"], adaptive_stop=rules.search_range / 100
    )


def by_laptrack(table: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    from laptrack import LapTrack  # only now, so that it adds nothing to `trackpy`'s time and memory

    tracker = LapTrack(
        cutoff=rules.search_range**2,
        gap_closing_cutoff=rules.gap_range**2,
        gap_closing_max_frame_count=rules.memory + 1,
    )
    linked, _, _ = tracker.predict_dataframe(table, ["x", "y"], only_coordinate_cols=False)
    return linked.rename(columns={"track_id": "particle"}).sort_values("frame", ignore_index=True)


def link(
    detections: pd.DataFrame, rules: Rules, by: Callable[[pd.DataFrame, Rules], pd.DataFrame] = by_trackpy
) -> pd.DataFrame:
    """Give a row for each track in each frame from its first to its last, with gaps filled along straight lines.

    The columns are `time`, `id`, `x`, `y` and `row`, which is the detection's, or NaN in a gap.
    """
    table = detections.assign(frame=(detections["time"] // rules.period).astype(int), row=range(len(detections)))
    tracks = [np.empty((0, 5))]
    for name, seen in trackpy.filter_stubs(by(table, rules), rules.least_length).groupby("particle"):
        known = seen["frame"].to_numpy()
        frames = np.arange(known[0], known[-1] + 1)
        places = np.column_stack([np.interp(frames, known, seen[axis]) for axis in "xy"])
        if (window := min(rules.window, len(frames) - 1 + len(frames) % 2)) > 1:
            places = savgol_filter(places, window, polyorder=1, axis=0)
        rows = np.full(len(frames), np.nan)
        rows[known - known[0]] = seen["row"]
        tracks.append(np.column_stack([frames * rules.period, np.full(len(frames), name), places, rows]))
    return pd.DataFrame(np.vstack(tracks), columns=["time", "id", "x", "y", "row"])


if __name__ == "__main__":
    scene, file = sys.argv[1:]
    link(in_metres(pd.read_csv(file)), TUNED[scene]).to_csv(sys.stdout, index=False)
