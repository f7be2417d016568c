"""The probability of each branch of a track-oriented MHT, from a branch history as MATLAB keeps it.

    python examples/branch_history.py

The history has a row for each branch: the ids of its track, its parent and itself, and then a detection's index for
each sensor and scan. Those indices count from 1, and 0 means none. A branch's score is a log likelihood ratio, so
clutter weighs 1, and so does a track that is false.
"""

from typing import Any

import numpy as np

import assocd

HISTORY = np.array([[1, 0, 1, 1, 1], [1, 1, 2, 1, 2], [2, 0, 3, 2, 2], [2, 3, 4, 0, 1]])
SCORES = np.log([6, 2, 4, 1])


def solve_branches(history: Any, scores: Any) -> assocd.Result:
    """Solve with one hypothesis for each branch, so that `hypothesis_probabilities` follows the rows of `history`."""
    track_ids, tracks = np.unique(history[:, 0], return_inverse=True)
    detections = history[:, 3:]
    counts = detections.max(axis=0)
    firsts = np.cumsum(counts) - counts  # measurements are numbered on from one column to the next
    lists = {
        "tracks": tracks,
        "measurements": [(firsts + row - 1)[row > 0] for row in detections],
        "weights": scores,
        "measurement_sensors": np.repeat(np.arange(counts.size), counts),
    }
    return assocd.solve(hypotheses=lists, scale="log", miss_weights=np.zeros(track_ids.size), track_ids=list(track_ids))


if __name__ == "__main__":
    print("the probability of each branch:", solve_branches(HISTORY, SCORES).hypothesis_probabilities)
