"""Two targets close in, run side by side and part. Count how often each method's tracks swap, merge or get lost.

pip install ".[stonesoup,plot]"
python examples/side_by_side.py [--runs 100] [--plot side-by-side.png]
"""

import argparse
from collections import Counter
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from stonesoup.functions import gm_reduce_single
from stonesoup.hypothesiser.probability import PDAHypothesiser
from stonesoup.models.measurement.linear import LinearGaussian
from stonesoup.models.transition.linear import CombinedLinearGaussianTransitionModel, ConstantVelocity
from stonesoup.predictor.kalman import KalmanPredictor
from stonesoup.types.array import StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.state import GaussianState
from stonesoup.types.track import Track
from stonesoup.updater.kalman import KalmanUpdater

from assocd.stonesoup import AssocdJPDA

METHODS: dict[str, Any] = {name: {"method": name} for name in ("auto", "bp", "jpda_star")} | {
    "auto, set": {"posterior": "set"}
}
OUTCOMES = ("kept", "swapped", "merged", "lost")
SCANS, GAP, NOISE, DETECTION_PROBABILITY, CLUTTER_DENSITY, LOST_BEYOND = 60, 1.0, 0.5, 0.9, 0.005, 3.0
START, LOW, HIGH = datetime(2026, 1, 1), np.array([-5, -15]), np.array([SCANS + 5, 15])

UPDATER = KalmanUpdater(LinearGaussian(ndim_state=4, mapping=(0, 2), noise_covar=NOISE**2 * np.eye(2)))
PREDICTOR = KalmanPredictor(CombinedLinearGaussianTransitionModel([ConstantVelocity(0.02)] * 2))
HYPOTHESISER = PDAHypothesiser(PREDICTOR, UPDATER, CLUTTER_DENSITY, DETECTION_PROBABILITY, prob_gate=0.999)

X = np.arange(SCANS + 1.0)
Y = GAP / 2 + 0.02 * np.maximum(np.abs(X - SCANS / 2) - SCANS / 5, 0) ** 2  # turns that the motion model allows
TRUTH = np.array([[X, Y], [X, -Y]]).transpose(2, 0, 1)  # (scan, target, axis)


def simulate(seed: int) -> list[Any]:
    """The points detected in each scan after the start."""
    rng = np.random.default_rng(seed)
    scans = []
    for targets in TRUTH[1:]:
        clutter = rng.uniform(LOW, HIGH, (rng.poisson(CLUTTER_DENSITY * (HIGH - LOW).prod()), 2))
        scans.append(np.vstack([rng.normal(targets[rng.random(2) < DETECTION_PROBABILITY], NOISE), clutter]))
    return scans


def follow(scans: list[Any], method: str) -> Any:
    """The positions of two tracks that start on the targets, laid out like TRUTH."""
    associator = AssocdJPDA(HYPOTHESISER, **METHODS[method])
    starts = np.stack([TRUTH[0], TRUTH[1] - TRUTH[0]], axis=2).reshape(2, 4)
    tracks = [Track([GaussianState(start, np.diag([0.25, 0.05, 0.25, 0.05]), START)]) for start in starts]
    for step, points in enumerate(scans, 1):
        time = START + timedelta(seconds=step)
        for track, hypotheses in associator.associate(tracks, {Detection(each, time) for each in points}, time).items():
            states = [UPDATER.update(each) if each else each.prediction for each in hypotheses]
            means = StateVectors([state.state_vector for state in states])
            covariances = np.stack([state.covar for state in states], axis=2)
            weights = np.array([float(each.probability) for each in hypotheses])
            track.append(GaussianState(*gm_reduce_single(means, covariances, weights), time))
    return np.array([[state.state_vector[::2, 0] for state in track] for track in tracks], float).swapaxes(0, 1)


def outcome(positions: Any) -> str:
    """By the target that each track ends on."""
    distances = np.linalg.norm(positions[-1, :, None] - TRUTH[-1], axis=2)
    if distances.min(axis=1).max() > LOST_BEYOND:
        return "lost"
    first, second = distances.argmin(axis=1)
    return "merged" if first == second else "swapped" if first else "kept"


def error(positions: Any) -> float:
    """The RMS distance, with tracks paired to targets in the better way at each scan, so that a swap costs nothing."""
    squares = [np.square(positions - truth).sum(axis=2).mean(axis=1) for truth in (TRUTH, TRUTH[:, ::-1])]
    return float(np.sqrt(np.minimum(*squares).mean()))


def plot(runs: dict[str, list[Any]], path: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 3), layout="constrained")
    for axes, (method, paths) in zip(figure.subplots(1, len(runs), sharey=True), runs.items()):
        for index, colour in enumerate(("tab:blue", "tab:orange")):
            x, y = np.array(paths[:20])[:, :, index].T
            axes.plot(x, y, color=colour, alpha=0.4, linewidth=0.8)
        axes.plot(*TRUTH.transpose(2, 0, 1), "k--", linewidth=1)
        axes.set(title=method, xlabel="x", xlim=(0, SCANS), ylim=(-8, 8))
    figure.axes[0].set_ylabel("y")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="how many seeds, from 0")
    parser.add_argument("--plot", metavar="FILE", help="draw the first 20 runs there; needs the plot extra")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be at least 1")

    runs = {method: [follow(simulate(seed), method) for seed in range(arguments.runs)] for method in METHODS}
    print(f"| method | {' | '.join(OUTCOMES)} | median error | mean error |\n{'| --- ' * 7}|")
    for method, paths in runs.items():
        counts, errors = Counter(map(outcome, paths)), list(map(error, paths))
        cells = [
            f"`{method}`",
            *(counts[each] for each in OUTCOMES),
            f"{np.median(errors):.2f}",
            f"{np.mean(errors):.2f}",
        ]
        print("|", " | ".join(map(str, cells)), "|")
    if arguments.plot:
        plot(runs, arguments.plot)


if __name__ == "__main__":
    main()
