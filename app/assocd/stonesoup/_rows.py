"""Read a scan's hypotheses and log weights from any hypothesiser, and put the marginals back into them."""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from stonesoup.types.multihypothesis import MultipleHypothesis
from stonesoup.types.numeric import Probability

from assocd.core.errors import InvalidProblemError

MISSED = -1  # stands for the measurement in the hypothesis of a miss
Row = list[tuple[int, float]]  # for each hypothesis of a track: the measurement, and the log weight


class Scan(NamedTuple):
    """One scan's hypotheses, and the log weights from which the problem is made."""

    hypotheses: dict[Any, list[Any]]  # by track, with the miss first; nothing else holds them, so they may be changed
    rows: dict[Any, Row]  # by track, in the order of its hypotheses
    measurement_count: int


def place(state: Any) -> tuple[bytes, str]:
    """A sort key for a track or a detection that is the same in every run."""
    return np.asarray(state.state_vector, np.float64).tobytes(), str(state.timestamp)


def read_hypotheses(given: Mapping[Any, Iterable[Any]], detections: Iterable[Any]) -> Scan:
    """The slow path: copy the hypotheses that a hypothesiser has `given` each track, and read their log weights."""
    columns = {detection: column for column, detection in enumerate(detections)}
    hypotheses = {track: sorted(map(copy.copy, each), key=bool) for track, each in given.items()}
    rows = {track: _row(each, columns) for track, each in hypotheses.items()}
    for track, row in rows.items():
        if not all(log < math.inf for _, log in row):
            raise _not_finite(track, row, list(columns))
    return Scan(hypotheses, rows, len(columns))


def with_probabilities(hypotheses: list[Any], probabilities: list[float]) -> Any:
    """Set the hypotheses' probabilities in place, and return them as a normalised `MultipleHypothesis`.

    They are normalised here, since Stone Soup's own way would take longer than the whole solve.
    """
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
    """Make the error for a track with a weight that is NaN or infinite.

    Normalising spreads one NaN over all of a track's hypotheses, so the detections are searched for its source.
    """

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
