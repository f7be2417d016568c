"""How tracks move and age between scans, and which are reported. A client predicts too, so this imports no Numba."""

import math
from functools import cache

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.errors import InvalidProblemError
from assocd.core.tracking import NO_MATCH, UNREPORTED, Model, State, TrackTable
from assocd.core.tracks import Tracks
from assocd.solvers.tracking.modes import as_one, switch, switching, usual_shares

# A box's errors are shares of its size. For each number of its state, this is the index of the width or the height.
BOX_SCALES = np.array([2, 3, 2, 3] * 2)
# A box's (x, y, width, height), times this matrix, is its (left, top, right, bottom).
CORNERS = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [-0.5, 0, 0.5, 0], [0, -0.5, 0, 0.5]])
_MOST_UNDETECTED = 1e100  # targets, so that the densities made from their number stay finite


def advance(state: State, model: Model, time: float) -> State:
    """Predict the state to a time that is no earlier than its own.

    Over a gap t, each existence probability is multiplied by exp(-t / lifetime). A track is dropped if that takes it to
    its floor, if its covariance overflows, or if its box shrinks to nothing.
    """
    gap, tracks = 0.0 if state.time is None else time - state.time, state.tracks
    with np.errstate(all="ignore"):
        weights, means, covariances = _switch_modes(tracks, model, gap)
        _, means, covariances = move(means, covariances, model, gap)
        is_kept = np.isfinite(covariances.sum(axis=(1, 2, 3)))
    existences = math.exp(-gap / model.lifetime) * tracks.existences
    is_kept &= existences > tracks.floors
    if model.is_boxes:
        is_kept &= means[:, :, 2:4].min(axis=(1, 2)) > 0

    tracks = tracks._replace(
        existences=existences,
        visibilities=_visibilities(tracks.visibilities, model, gap),
        weights=weights,
        means=means,
        covariances=covariances,
    )
    tracks = tracks if np.count_nonzero(is_kept) == is_kept.size else tracks.take(is_kept)
    undetected = predict_undetected(state.undetected, model, gap)
    return State(time, undetected, state.next_id, state.has_classes, state.digests, tracks)


def predict_undetected(before: float, model: Model, gap: float) -> float:
    """Predict u, the expected number of targets that were never detected, from its value `before` a gap in time.

    With p = exp(-gap / lifetime), it becomes p u + (1 - p) birth_rate lifetime: of the targets born in the gap, only
    the survivors count. So u stays bounded through a long gap, and false alarms after it are not taken for targets.
    """
    survival, lost = math.exp(-gap / model.lifetime), -math.expm1(-gap / model.lifetime)
    return min(survival * before + lost * model.lifetime * model.birth_rate, _MOST_UNDETECTED)


def check_order(newest: float | None, time: float, max_delay: float, pointer: str) -> None:
    """Refuse a time that is more than `max_delay` before the newest scan's, allowing for rounding."""
    if newest is None or time >= newest:
        return
    if not max_delay:
        fix = "sort the scans by time, give the model a max_delay, or start a new tracker"
        raise InvalidProblemError.at(pointer, f"{time!r} is before the last scan's time, {newest!r}; {fix}")
    if newest - time > max_delay + 2 * math.ulp(max(abs(newest), abs(time), max_delay)):
        raise InvalidProblemError.at(
            pointer,
            f"{time!r} is before the newest scan's time, {newest!r}, by more than the model's max_delay of "
            f"{max_delay:g}; leave this scan out, or raise max_delay",
        )


def _switch_modes(tracks: TrackTable, model: Model, gap: float) -> tuple[Floats, Floats, Floats]:
    """Take the mixing step of an IMM, and return the tracks' weights, means and covariances.

    If the state was made under another number of modes, each track is merged into one Gaussian, and starts afresh in
    this model's modes.
    """
    if (before := tracks.weights.shape[1]) != len(model.durations):
        return switch(*tracks.mixtures, np.tile(usual_shares(model.durations), (before, 1)))
    return switch(*tracks.mixtures, switching(model.durations, gap)) if before > 1 and gap else tracks.mixtures


def move(means: Floats, covariances: Floats, model: Model, gap: float) -> tuple[Floats, Floats, Floats]:
    """Predict (n, k, 2d) means and their (n, k, 2d, 2d) covariances over a gap in time, each in its own mode.

    Returns the transition matrix, and the means and covariances. A box's process noise is scaled by its size.
    """
    transition, noise = constant_velocity(model, gap)
    if model.is_boxes:
        scales = means.take(BOX_SCALES, axis=2)
        noise = noise * scales[..., None] * scales[..., None, :]
    moved = (means.reshape(-1, len(transition)) @ transition.T).reshape(means.shape)
    return transition, moved, (transition @ covariances @ transition.T + noise) * _guard(len(transition))


def constant_velocity(model: Model, gap: float) -> tuple[Floats, Floats]:
    """Return the (2d, 2d) transition matrix over a gap in time, and the modes' (k, 2d, 2d) process noises.

    On each axis, for a gap t, q = velocity_walk^2 and w = position_walk^2:

        F = [[1, t], [0, 1]]
        Q = [[q t^3 / 3 + w t, q t^2 / 2], [q t^2 / 2, q t]]
    """
    d = model.dimensions
    transition, noises = np.zeros((2 * d, 2 * d)), np.zeros((len(model.durations), 2 * d, 2 * d))
    for axis, position_walk in enumerate(model.position_walk):
        rate = d + axis
        transition[axis, axis], transition[rate, rate], transition[axis, rate] = 1, 1, gap
        for mode, velocity_walks in enumerate(model.velocity_walks):
            variance = velocity_walks[axis] ** 2 * gap
            noises[mode, axis, axis] = variance * gap * gap / 3 + position_walk**2 * gap
            noises[mode, axis, rate] = noises[mode, rate, axis] = variance * gap / 2
            noises[mode, rate, rate] = variance
    return transition, noises


@cache
def _guard(size: int) -> Floats:
    """Factors that raise each variance by more than rounding can lower it, so that none ever turns negative."""
    return 1 + 1e-12 * np.eye(size)


def _visibilities(before: Floats, model: Model, gap: float) -> Floats:
    """Predict the (n,) probabilities v that targets are visible, over a gap in time.

    A target hides and returns as a Markov chain of two states. With a = hide_rate + return_rate, v approaches
    return_rate / a, and its distance from that is multiplied by exp(-a gap).
    """
    rate = model.hide_rate + model.return_rate
    if not rate:
        return np.ones(before.size)
    return before * math.exp(-rate * gap) - model.return_rate / rate * math.expm1(-rate * gap)


def report(state: State, model: Model, with_matches: bool = True) -> Tracks:
    """Return the tracks that have ids and whose existence probability is over `confirm_above`, in the order of ids.

    For boxes, it is the probability of existing and being visible that must be over it. Without `with_matches`, every
    track is reported as having no detection.
    """
    assert state.time is not None
    tracks, d = state.tracks, model.dimensions
    confidences = tracks.existences * tracks.visibilities if model.is_boxes else tracks.existences
    (shown,) = ((confidences > model.confirm_above) & (tracks.ids != UNREPORTED)).nonzero()
    shown = shown[tracks.ids[shown].argsort()]
    weights = tracks.weights.take(shown, axis=0)
    means, covariances = as_one(weights, tracks.means.take(shown, axis=0), tracks.covariances.take(shown, axis=0))
    return Tracks(
        time=state.time,
        ids=tracks.ids[shown],
        positions=means[:, :d].copy(),
        velocities=means[:, d:].copy(),
        covariances=covariances,
        existence_probabilities=tracks.existences[shown],
        matches=tracks.matches[shown] if with_matches else np.full(shown.size, NO_MATCH),
        match_probabilities=tracks.match_probabilities[shown] if with_matches else np.zeros(shown.size),
        boxes=means[:, :d] @ CORNERS if model.is_boxes else None,
        classes=tracks.classes[shown] if state.has_classes else None,
        mode_probabilities=weights if weights.shape[1] > 1 else None,
    )
