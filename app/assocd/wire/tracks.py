"""A client's request for tracks as a document, and the answer as a `TracksAnswer`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from assocd.core.errors import InvalidProblemError, brief
from assocd.core.tracks import TracksAnswer
from assocd.inputs.arguments import present
from assocd.inputs.reading import Fields
from assocd.inputs.tracking.arguments import OPTIONS
from assocd.inputs.tracking.models import read_model, shape_model
from assocd.inputs.tracking.scans import shape_scan
from assocd.wire.documents import decode_record


def shape_request(model: Any, scans: Iterable[Any]) -> Fields:
    """The model as plain values, and each scan with its arrays in their declared shapes."""
    checked = read_model(shaped := shape_model(model))
    return {"model": shaped, "scans": [shape_scan(scan, checked, f"/scans/{k}") for k, scan in enumerate(scans)]}


def write_request(model: Any, scans: Any, state: str | None, options: Mapping[str, Any]) -> Fields:
    """A client's arguments as plain values and arrays. What those arrays hold is left for the server to judge."""
    if isinstance(scans, Mapping | str | bytes) or not isinstance(scans, Iterable):
        raise InvalidProblemError.at("/scans", 'must be a list of scans, such as [{"detections": [[1, 2]]}]')
    if not isinstance(state, str | None):
        raise InvalidProblemError.at("/state", f"must be the state of the last answer, a string, not {brief(state)}")
    document = {name: OPTIONS[name].read(value, f"/{name}") for name, value in present(options, OPTIONS, "").items()}
    return document | shape_request(model, scans) | ({} if state is None else {"state": state})


def read_answer(request: Fields, answer: Mapping[str, Any]) -> TracksAnswer:
    """The answer to the document `request`, with its arrays in their shapes even where there are no tracks."""
    found: TracksAnswer = decode_record(TracksAnswer, answer)
    model = request["model"]
    d = len(model["region"]) if "region" in model else 4
    for tracks in found.results:
        tracks.positions, tracks.velocities = tracks.positions.reshape(-1, d), tracks.velocities.reshape(-1, d)
        tracks.covariances = tracks.covariances.reshape(-1, 2 * d, 2 * d)
        tracks.boxes = None if tracks.boxes is None else tracks.boxes.reshape(-1, d)
        if tracks.mode_probabilities is not None and not tracks.ids.size:
            tracks.mode_probabilities = np.empty((0, len(model.get("modes", ()))))
    return found
