"""A tracker's state as text, which callers keep. What one release wrote, every later one must read.

Format 4 is `4.<content>.<checksum>`. The content is in URL-safe base64, and the checksum is the CRC-32 of the text
before it, as 8 hexadecimal digits. The content is `_HEAD`, a `_DIGEST` for each scan that is remembered, and then each
column of the `TrackTable`, with only the lower triangles of the covariances. All numbers are little-endian.

Format 4 is for one mode, and leaves out the column of the modes' weights. Format 5 is for several modes. It has that
column, and its content starts with one more byte: the number of modes.
"""

import base64
import binascii
import re
import struct
import zlib
from functools import cache
from typing import Any

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError, brief
from assocd.core.tracking import LOWEST_FLOOR, NO_MATCH, UNREPORTED, Model, State, TrackTable
from assocd.inputs.tracking.models import MOST_MODES

_ONE_MODE, _MODES = "4", "5"  # the formats
_HEAD = struct.Struct("<B?HIddq")  # d, has_classes, the digests, the tracks, time, undetected, next_id
_DIGEST = struct.Struct("<HQ")  # a sensor, and the digest of one of its last scans
_WHOLE_COLUMNS, _REAL_COLUMNS = 3, 4  # the columns of integers and of floats with one number for each track
_START = re.compile(r"(\d{1,4})\.")
_ROUNDING = 1e-6  # by which a correlation matrix may be short of semidefinite
_OPERATIONS_PER_CHARACTER = 10  # the cost of decoding


def encode_state(state: State) -> str:
    form = _MODES if state.tracks.weights.shape[1] > 1 else _ONE_MODE
    text = f"{form}.{base64.urlsafe_b64encode(_content(state)).decode()}"
    return f"{text}.{_checksum(text)}"


def _content(state: State) -> bytes:
    assert state.time is not None
    tracks, (count, modes, size) = state.tracks, state.tracks.means.shape
    head = size // 2, state.has_classes, len(state.digests), count, state.time, state.undetected, state.next_id
    rows, columns = _triangle(size)
    arrays = [*tracks[:-3], *[tracks.weights] * (modes > 1), tracks.means, tracks.covariances[:, :, rows, columns]]
    content = [
        bytes([modes] * (modes > 1)),
        _HEAD.pack(*head),
        *(_DIGEST.pack(*entry) for entry in state.digests),
    ]
    content += [array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes() for array in arrays]
    return b"".join(content)


def decode_state(text: Any, model: Model, budget: Budget) -> State:
    """Read the state in `text`. Refuse it if it is damaged, does not fit the model, or passes the limits."""
    content, modes = _unwrap(text, budget), 1
    if len(content) < _HEAD.size + (has_modes := text.startswith(_MODES)):
        raise _damaged("it is too short")
    if has_modes:
        modes, content = content[0], content[1:]
        if not 1 < modes <= MOST_MODES:
            raise _damaged("its number of modes is out of range")
    dimensions, has_classes, scans, count, time, undetected, next_id = _HEAD.unpack_from(content)
    if dimensions != model.dimensions:
        held, wanted = ("boxes" if d == 4 else f"points in {d}-D" for d in (dimensions, model.dimensions))
        raise _refusal(f"holds {held}, but the model is of {wanted}; give the model that made it, or leave it out")
    if count > budget.limits.max_tracks:
        raise _refusal(f"holds more than {budget.name('max_tracks')}; raise the limit, or leave it out to start again")
    start, size = _HEAD.size + scans * _DIGEST.size, 2 * dimensions
    for_a_mode = has_modes + size + size * (size + 1) // 2
    if len(content) != start + 8 * count * (_WHOLE_COLUMNS + _REAL_COLUMNS + modes * for_a_mode):
        raise _damaged(f"its length is not that of its {count:,} tracks")
    digests = tuple(_DIGEST.iter_unpack(content[_HEAD.size : start]))

    whole = np.frombuffer(content, "<i8", _WHOLE_COLUMNS * count, start).astype(np.int64)
    real = np.frombuffer(content, "<f8", offset=start + whole.nbytes).astype(np.float64)
    if not (np.isfinite(real).all() and np.isfinite(time) and 0 <= undetected < np.inf and 0 < next_id < 2**53):
        raise _damaged("a number in it is out of range")
    shares, weights, means, triangles = np.split(
        real, count * np.cumsum([_REAL_COLUMNS, modes * has_modes, modes * size])
    )
    weights = weights.reshape(count, modes) if has_modes else np.ones((count, 1))
    covariances, (rows, columns) = np.empty((count, modes, size, size)), _triangle(size)
    covariances[..., rows, columns] = covariances[..., columns, rows] = triangles.reshape(count, modes, rows.size)
    numbers: Any = *whole.reshape(_WHOLE_COLUMNS, count), *shares.reshape(_REAL_COLUMNS, count)
    tracks = TrackTable._make([*numbers, weights, means.reshape(count, modes, size), covariances])
    if count:
        _check_tracks(tracks, shares, next_id)
    return State(time, undetected, next_id, has_classes, digests, tracks)


def _unwrap(text: Any, budget: Budget) -> bytes:
    """Check the format number and the checksum of a state's text, and return its content, decoded from base64."""
    if not isinstance(text, str) or not (start := _START.match(text)):
        raise _refusal(f"must be the last answer's string, unchanged, not {brief(text)}; at first, leave it out")
    if start[1] not in (_ONE_MODE, _MODES):
        known = f"formats {_ONE_MODE} and {_MODES}"
        raise _refusal(f"has format {start[1]}, but this release reads {known}; use the release that wrote it")
    budget.spend(_OPERATIONS_PER_CHARACTER * len(text))
    checked, _, checksum = text.strip().rpartition(".")
    if not text.isascii() or checksum != _checksum(checked):
        raise _damaged("its checksum does not hold, so it was cut or changed")
    try:
        return base64.b64decode(checked[start.end() :], b"-_", validate=True)
    except binascii.Error:
        raise _damaged("its content is not base64") from None


def _check_tracks(tracks: TrackTable, shares: Floats, next_id: int) -> None:
    """Refuse tracks with values that no step can have left.

    `shares` holds the table's match probabilities, existences, visibilities and floors, in one flat array.
    """
    if shares.min() < 0 or shares.max() > 1 or tracks.floors.min() < LOWEST_FLOOR:
        raise _damaged("a probability in it is out of range")
    if (
        not ((tracks.weights >= 0) & (tracks.weights <= 1)).all()
        or np.abs(tracks.weights.sum(axis=1) - 1).max() > _ROUNDING
    ):
        raise _damaged("the probabilities of a track's modes do not sum to 1")
    for numbers, none, end in ((tracks.ids, UNREPORTED, next_id), (tracks.matches, NO_MATCH, 2**53)):
        given = numbers[numbers != none].tolist()
        if given and (min(given) < none or max(given) >= end or len(set(given)) < len(given)):
            raise _damaged("an id or a match in it is out of range, or is there twice")
    with np.errstate(all="ignore"):  # a negative variance, or a covariance beside a variance of 0, is then not finite
        deviations = np.sqrt(tracks.covariances.diagonal(axis1=2, axis2=3))
        scaled = tracks.covariances / deviations[..., None] / deviations[..., None, :]
    correlations = np.where(tracks.covariances == 0, 0, scaled)
    if not np.isfinite(correlations).all() or np.linalg.eigvalsh(correlations).min() < -_ROUNDING:
        raise _damaged("a covariance in it is not positive semidefinite")


def _checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


@cache
def _triangle(size: int) -> tuple[Integers, ...]:
    return np.tril_indices(size)


def _damaged(cause: str) -> InvalidProblemError:
    return _refusal(f"is damaged: {cause}; send it exactly as it came, or leave it out to start again")


def _refusal(message: str) -> InvalidProblemError:
    return InvalidProblemError.at("/state", message)
