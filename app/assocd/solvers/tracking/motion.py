"""How tracks move and age between scans, and which are reported. A client predicts too, so this imports no Numba."""

import math
from functools import cache

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.errors import InvalidProblemError
from assocd.core.tracking import NO_MATCH, UNREPORTED, Model, State
from assocd.core.tracks import Tracks

BOX_SCALES = np.array([2, 3, 2, 3] * 2)  # for each number of a box's state, the size that its errors are a share of
CORNERS = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [-0.5, 0, 0.5, 0], [0, -0.5, 0, 0.5]])  # from centre and size
_MOST_UNDETECTED = 1e100


def advance(state: State, model: Model, time: float, pointer: str) -> State:
    """Predict the state to `time`, whose place in the request is `pointer`. Tracks that fade on the way are dropped."""
    check_order(state.time, time, pointer)
    gap, tracks = 0.0 if state.time is None else time - state.time, state.tracks
    survival, lost = math.exp(-gap / model.lifetime), -math.expm1(-gap / model.lifetime)
    # Of the targets that were born during the gap, only those that are still there count.
    undetected = min(survival * state.undetected + lost * model.lifetime * model.birth_rate, _MOST_UNDETECTED)

    with np.errstate(all="ignore"):
        _, means, covariances = move(tracks.means, tracks.covariances, model, gap)
        is_kept = np.isfinite(covariances.sum(axis=(1, 2)))
    existences = survival * tracks.existences
    is_kept &= existences > tracks.floors
    if model.is_boxes:
        is_kept &= (means[:, 2] > 0) & (means[:, 3] > 0)

    tracks = tracks._replace(
        existences=existences,
        visibilities=_visibilities(tracks.visibilities, model, gap),
        means=means,
        covariances=covariances,
    )
    tracks = tracks if np.count_nonzero(is_kept) == is_kept.size else tracks.take(is_kept)
    return State(time, undetected, state.next_id, state.has_classes, state.digests, tracks)


def check_order(last: float | None, time: float, pointer: str) -> None:
    if last is not None and time < last:
        raise InvalidProblemError.at(
            pointer,
            f"{time!r} is before the last scan's time, {last!r}; sort the scans by time, or start a new tracker",
        )


def move(means: Floats, covariances: Floats, model: Model, gap: float) -> tuple[Floats, Floats, Floats]:
    """Predict n Gaussians over a gap in time. Returns the transition matrix, and their means and covariances."""
    transition, noise = _constant_velocity(model, gap)
    if model.is_boxes:
        scales = means.take(BOX_SCALES, axis=1)
        noise = noise * scales[:, :, None] * scales[:, None, :]
    return transition, means @ transition.T, (transition @ covariances @ transition.T + noise) * _guard(len(transition))


def _constant_velocity(model: Model, gap: float) -> tuple[Floats, Floats]:
    """The transition matrix and the process noise over a gap in time, each of shape (2d, 2d)."""
    d = model.dimensions
    transition, noise = np.zeros((2 * d, 2 * d)), np.zeros((2 * d, 2 * d))
    for axis, (velocity_walk, position_walk) in enumerate(zip(model.velocity_walk, model.position_walk)):
        rate, variance = d + axis, velocity_walk**2 * gap
        transition[axis, axis], transition[rate, rate], transition[axis, rate] = 1, 1, gap
        noise[axis, axis] = variance * gap * gap / 3 + position_walk**2 * gap
        noise[axis, rate] = noise[rate, axis] = variance * gap / 2
        noise[rate, rate] = variance
    return transition, noise


@cache
def _guard(size: int) -> Floats:
    """Factors that raise each variance by more than rounding can lower it, so that none ever turns negative."""
    return 1 + 1e-12 * np.eye(size)


def _visibilities(before: Floats, model: Model, gap: float) -> Floats:
    """A target hides and returns as a Markov chain of two states."""
    rate = model.hide_rate + model.return_rate
    if not rate:
        return np.ones(before.size)
    return before * math.exp(-rate * gap) - model.return_rate / rate * math.expm1(-rate * gap)


def report(state: State, model: Model, with_matches: bool = True) -> Tracks:
    """The tracks that have ids, and are likely enough to be shown."""
    assert state.time is not None
    tracks, d = state.tracks, model.dimensions
    confidences = tracks.existences * tracks.visibilities if model.is_boxes else tracks.existences
    (shown,) = ((confidences > model.confirm_above) & (tracks.ids != UNREPORTED)).nonzero()
    shown = shown[tracks.ids[shown].argsort()]
    means = tracks.means.take(shown, axis=0)
    return Tracks(
        time=state.time,
        ids=tracks.ids[shown],
        positions=means[:, :d].copy(),
        velocities=means[:, d:].copy(),
        covariances=tracks.covariances.take(shown, axis=0),
        existence_probabilities=tracks.existences[shown],
        matches=tracks.matches[shown] if with_matches else np.full(shown.size, NO_MATCH),
        match_probabilities=tracks.match_probabilities[shown] if with_matches else np.zeros(shown.size),
        boxes=means[:, :d] @ CORNERS if model.is_boxes else None,
        classes=tracks.classes[shown] if state.has_classes else None,
    )
