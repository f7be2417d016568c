"""What `leniency` cannot settle field by field: a problem's form, and matrices that an encoder has collapsed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from assocd.core.errors import InvalidProblemError
from assocd.inputs.arguments import EDGES, FORMS, GAUSSIAN, IF_UNMEASURED, LAYOUTS, PROBLEM
from assocd.inputs.fusion_shapes import shape_multisensor
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, stated_count
from assocd.inputs.shapes import COVARIANCES, POINTS, counts_of, is_one_row, shape_scene
from assocd.wire.decoding import refuse_non_numbers
from assocd.wire.leniency import as_list, coerce_entries, coerce_fields


def coerce_problem(document: dict[str, Any]) -> Fields:
    """A problem with each value in the schema's own form, where it has one reading."""
    fields = coerce_fields(document | _coerce_form(document), PROBLEM)
    if "weights" in fields and fields.get("layout", "pairs") in LAYOUTS:
        collapsed = _is_flat(fields["weights"])
        fields["weights"] = _coerce_matrix(fields["weights"], fields)
        if collapsed and fields.get("scale") in ("log", "cost"):
            _refuse_lone_null(document, fields)
    if type(scene := fields.get("gaussian")) is dict:
        for name in POINTS + COVARIANCES:
            if_null = IF_UNMEASURED if name == "measurements" else None
            refuse_non_numbers(scene.get(name, []), GAUSSIAN.fields[name].depth, ("gaussian", name), if_null)
        fields["gaussian"] = _with_lists(shape_scene(scene, fields))
    if type(part := fields.get("hypotheses")) is dict and "measurements" in part:
        _coerce_sets(part)
    if type(fields.get("multisensor")) is dict:
        fields["multisensor"] = _coerce_multisensor(fields["multisensor"])
    return fields


def _coerce_form(document: dict[str, Any]) -> Fields:
    """The fields to change so that one form of problem is given, where an encoder blurs "empty" and "not set"."""
    forms = {name: document[name] for name in FORMS if name in document}
    blank = [
        name
        for name, value in forms.items()
        if value is None or value == [] or (type(value) is dict and all(part is None for part in value.values()))
    ]
    changes: Fields = dict.fromkeys(blank)
    if len(blank) == len(forms):
        if forms.get("weights") == []:
            changes["weights"] = []
        elif forms.get("edges") is not None:
            changes["edges"] = dict.fromkeys(EDGES.fields) | (forms["edges"] or {})
        elif "weights" in forms and (document.get("track_count") == 0 or document.get("miss_weights") == []):
            changes["weights"] = []  # Go's nil slice for a matrix of no rows
        elif name := next((name for name in blank if forms[name]), None):
            del changes[name]
    names = EDGES.fields.keys()
    for form in ("edges", "hypotheses"):
        rows = forms.get(form)
        if type(rows) is list and len(rows) > 1 and all(type(row) is dict and row.keys() == names for row in rows):
            changes[form] = {name: [row[name] for row in rows] for name in names}  # an R data frame
    return changes


def _is_flat(value: list[Any]) -> bool:
    return bool(value) and all(type(entry) is not list for entry in value)


def _coerce_matrix(weights: list[Any], fields: Fields) -> list[Any]:
    """Turn flat `weights` into a row or a column. MATLAB writes both alike, but the other fields may tell which."""
    size, layout = len(weights), fields.get("layout", "pairs")
    if layout == "jpda_events" and weights:
        corner = weights[0] if type(weights[0]) is list else weights
        corner[:1] = [0 if entry is None else entry for entry in corner[:1]]  # unused, so often NaN
    if not _is_flat(weights):
        return weights
    if stated_count(fields, MEASUREMENT) == 0 and weights.count(None) == size:
        return [[] for _ in weights]  # Go's nil rows
    if weights.count(None) == size:
        raise InvalidProblemError.at(
            "/weights",
            "is all null, which encoders write for an empty row, for NaN and for either infinity; for a scan without "
            'measurements give measurement_count: 0, and write weight 0 as "-Infinity" on the log scale, or as '
            'a cost of "Infinity"',
        )
    if any(type(entry) not in (float, int) for entry in weights):
        return weights
    return [weights] if is_one_row(size, layout, fields) else [[entry] for entry in weights]


def _refuse_lone_null(document: Mapping[str, Any], fields: Fields) -> None:
    """Refuse null as the only miss or clutter weight: it could be an infinite log weight or cost, or be absent."""
    rows = fields["weights"]
    if type(rows[0]) is not list:
        return
    for side, count in zip((TRACK, MEASUREMENT), counts_of(fields.get("layout", "pairs"), len(rows), len(rows[0]))):
        if count == 1 and document.get(side.weights, 0) is None:
            sign, word = ("-", "minus infinity") if fields["scale"] == "log" else ("", "infinity")
            raise InvalidProblemError.at(
                "/" + side.weights, f'is null, which could be absent or {word}; leave it out, or write "{sign}Infinity"'
            )


def _coerce_sets(part: Fields) -> None:
    """Make each hypothesis's measurements a list, in place. MATLAB drops the levels of lists that have one entry."""
    sets = part["measurements"]
    if len(part.get("weights", ())) == 1 and len(sets) != 1 and all(type(entry) is int for entry in sets):
        sets = [sets]
    part["measurements"] = [as_list(entry) for entry in sets]


def _coerce_multisensor(scene: Fields) -> Fields:
    for sensor in scene.get("sensors", []):
        for name in sensor.keys() & {"predicted_measurements", "jacobians"} if type(sensor) is dict else ():
            # A track that is out of sight may have NaN there, which encoders write as null.
            sensor[name] = coerce_entries(sensor[name], 3, lambda entry: math.nan if entry is None else entry)
    shaped = shape_multisensor(scene)
    for given, sensor in zip(scene["sensors"], shaped["sensors"]):
        if given.get("noise_covariance") in (None, []):
            del sensor["noise_covariance"]  # as lists, the zeros that were made up for it could dwarf the request
    return _with_lists(shaped) | {"sensors": list(map(_with_lists, shaped["sensors"]))}


def _with_lists(part: Fields) -> Fields:
    return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in part.items()}
