"""Tracks that are mixtures, in the fields that `gaussian` and `multisensor` share."""

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.scalars import snap_probabilities
from assocd.core.scene import Components
from assocd.graph.groups import sums
from assocd.inputs.numbers import read_list, refuse_where
from assocd.inputs.reading import TRACK, Fields, claim_count

_NAMES = "component_tracks", "component_weights"
_ROUNDING = 1e-5  # how far a track's weights may sum from 1, which allows for single precision


def read_components(
    fields: Fields, scene: Fields, form: str, rows: int, budget: Budget
) -> tuple[int, Components | None]:
    """Return the number of tracks, and their mixtures or None.

    `form` is "gaussian" or "multisensor", `scene` is that part of the request, and `rows` is the length of its `means`.
    """
    given = {name: read_list(scene[name], f"/{form}/{name}") for name in _NAMES if name in scene}
    if not given or (rows and not any(map(len, given.values()))):  # MATLAB's fields that are not set are empty
        return claim_count(fields, TRACK, rows, f"{form}/means", budget), None
    tracks, weights = (_by_row(given, form, name, rows) for name in _NAMES)
    pointer = f"/{form}/component_tracks"
    is_index = (tracks >= 0) & (tracks <= rows) & (tracks == np.floor(tracks))
    refuse_where(~is_index, tracks, pointer, "is not a track's index; number the tracks from 0, with none left out")
    owners = tracks.astype(np.int64)
    if not (counts := np.bincount(owners)).all():
        hint = "indices start at 0; if yours start at 1, subtract 1" if not counts[0] else "leave none out"
        raise InvalidProblemError.at(pointer, f"has no row for track {counts.argmin()}; {hint}")
    n = claim_count(fields, TRACK, counts.size, pointer[1:], budget)
    if rows > budget.limits.max_tracks:  # a row costs as much as a track
        raise budget.past_limit("max_tracks", f"{form}/means")
    budget.claim("max_tracks", rows - n, f"{form}/means")

    pointer, weights = f"/{form}/component_weights", snap_probabilities(weights)
    refuse_where(~((weights >= 0) & (weights <= 1 + _ROUNDING)), weights, pointer, "is not a probability, from 0 to 1")
    totals = sums(owners, weights, n)
    for track in np.flatnonzero(np.abs(totals - 1) > _ROUNDING)[:1]:
        raise InvalidProblemError.at(
            pointer,
            f"those of track {track} sum to {totals[track]:.7g}, not 1; divide them by their sum, and give the "
            "probability that a track exists in existence_probabilities",
        )
    return n, Components(owners, weights / totals[owners])


def _by_row(given: dict[str, Floats], form: str, name: str, rows: int) -> Floats:
    """Return the list `name`, and refuse it unless it has an entry for each row of `means`."""
    if name not in given and rows:
        raise InvalidProblemError.at(f"/{form}/{name}", f"is missing; give {' and '.join(_NAMES)} together")
    if (values := given.get(name, np.empty(0))).size != rows:
        raise InvalidProblemError.at(
            f"/{form}/{name}", f"has {values.size:,} entries, but means has {rows:,} rows; give one for each row"
        )
    return values
