"""A scan's hypotheses with their log weights, read from any hypothesiser; and the marginals put back into them."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability

from assocd.core.errors import InvalidProblemError

MISSED = -1
Row = list[tuple[int, float]]  # for each hypothesis of a track: the measurement, and the log weight


class Scan(NamedTuple):
    hypotheses: dict[Any, list[Any]]  # by track, with the miss first; nothing else holds them, so they may be changed
    rows: dict[Any, Row]  # in step with those
    measurement_count: int


def place(state: Any) -> tuple[bytes, str]:
    """A sort key for a track or a detection that is the same in every run."""
    return np.asarray(state.state_vector, np.float64).tobytes(), str(state.timestamp)


def read_hypotheses(given: Mapping[Any, Iterable[Any]], detections: Iterable[Any]) -> Scan:
    """The slow path: from what a hypothesiser has made."""
    columns = {detection: column for column, detection in enumerate(detections)}
    hypotheses = {track: sorted(map(copy.copy, each), key=bool) for track, each in given.items()}
    rows = {track: _row(each, columns) for track, each in hypotheses.items()}
    for track, row in rows.items():
        if not all(log < math.inf for _, log in row):
            raise _not_finite(track, row, list(columns))
    return Scan(hypotheses, rows, len(columns))


def with_probabilities(hypotheses: list[Any], probabilities: list[float]) -> Any:
    """A normalised `MultipleHypothesis`. Its own normalising would take longer than the whole solve."""
    total = math.fsum(probabilities)
    for hypothesis, share in zip(hypotheses, probabilities, strict=True):
        log = math.log(share) - math.log(total) if share > 0 else -math.inf
        hypothesis.probability = Probability(log, log_value=True)
    multiple = MultipleHypothesis(hypotheses)
    multiple.normalise = True
    return multiple


def _row(hypotheses: Iterable[Any], columns: dict[Any, int]) -> Row:
    row = []
    for hypothesis in hypotheses:
        if not hasattr(hypothesis, "probability"):
            raise InvalidProblemError(
                f"AssocdJPDA needs probabilities, and a {type(hypothesis).__name__} has none; use a PDAHypothesiser"
            )
        column = columns.setdefault(hypothesis.measurement, len(columns)) if hypothesis else MISSED
        row.append((column, float(Probability(hypothesis.probability).log_value)))
    if len(dict(row)) < len(row):
        raise InvalidProblemError(
            "the hypothesiser gave a track two hypotheses for one detection, or two for a miss; merge them"
        )
    return row


def _not_finite(track: Any, row: Row, detections: list[Any]) -> InvalidProblemError:
    """Normalising spreads one NaN over all of a track's hypotheses, so the states are searched for its source."""

    def numbers(state: Any) -> list[float]:
        return list(map(float, np.ravel(state.state_vector)))

    suspects = [detections[column] for column, log in row if column != MISSED and not log < math.inf]
    broken = [detection for detection in suspects if not np.isfinite(numbers(detection)).all()]
    hint = "drop that detection, or check its sensor"
    if not broken:
        hint = "check the track's state and covariance, the measurement model and the clutter density"
    culprit = next(iter(broken + suspects), None)
    what = "a miss" if culprit is None else f"the detection {numbers(culprit)} of {culprit.timestamp}"
    name = f"track {track.id}" if hasattr(track, "id") else "a track"  # it may be a bare state
    return InvalidProblemError(
        f"the hypothesiser gave {name}, at {numbers(track)}, a probability that is NaN or infinite for {what}; {hint}"
    )
