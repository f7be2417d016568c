"""What a user with a file of detections might write around `trackpy`. It needs the `bench` extra.

`python -m benchmarks.tracks.linking SCENE FILE` prints tracks as `assocd track FILE` does. It imports nothing of
assocd, so that its time and memory are its own.

The rules were tuned against the truth, which a user does not have: for the least GOSPA on seeds 50 to 69 of each
scene, and for the ships' greatest IDF1 on the very recording that is scored. That IDF1 varies by a point or two
between runs. `trackpy`'s `NearestVelocityPredict` did worse in every scene. In a brief trial, `laptrack` had a fifth
less GOSPA in the meeting, about the same in the crowd and more in heavy clutter, and took ten times as long or more.
"""

import sys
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


CHOICES = {
    "search_range": (4, 4.5, 5, 5.5, 6, 7, 8, 9, 10, 12),
    "memory": (0, 1, 2, 3, 4, 6, 8),
    "least_length": (1, 2, 3, 5, 8, 12, 16, 20, 30),
    "window": (1, 5, 7, 9, 13, 17, 21),
}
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


def in_metres(table: pd.DataFrame) -> pd.DataFrame:
    """Give the columns `time`, `x` and `y`. The ships' dates become seconds, and their degrees metres."""
    if "Time" in table:
        dates, north = pd.to_datetime(table["Time"]), table["Latitude_degrees"] * _DEGREE
        east = table["Longitude_degrees"] * _DEGREE * np.cos(np.radians(table["Latitude_degrees"].median()))
        return pd.DataFrame({"time": (dates - dates.min()).dt.total_seconds(), "x": east, "y": north})
    return table


def link(detections: pd.DataFrame, rules: Rules) -> pd.DataFrame:
    """Give a row for each track in each frame from its first to its last, with gaps filled along straight lines.

    The columns are `time`, `id`, `x`, `y` and `row`, which is the detection's, or NaN in a gap.
    """
    trackpy.quiet()
    table = detections.assign(frame=(detections["time"] // rules.period).astype(int), row=range(len(detections)))
    # Where too many detections compete for an exact answer, the adaptive search narrows the range instead of failing.
    linked = trackpy.link(
        table, rules.search_range, memory=rules.memory, pos_columns=["x", "y"], adaptive_stop=rules.search_range / 100
    )
    tracks = [np.empty((0, 5))]
    for name, seen in trackpy.filter_stubs(linked, rules.least_length).groupby("particle"):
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
