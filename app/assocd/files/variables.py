"""From a file's variables to a request's fields: by their names, or as the user says.

`tracks`, `measurements` and `weights` make `edges`. `means` and its companions make `gaussian` or, with `sensors` (a
struct, or an array or a cell array of them), `multisensor`. Each of those may also be a struct of its own name.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from assocd.core.errors import brief
from assocd.core.scalars import COUNT
from assocd.core.schema import Field
from assocd.core.spelling import suggest
from assocd.files.content import FileError
from assocd.files.values import Variables
from assocd.inputs.arguments import EDGES, FORMS, GAUSSIAN, HYPOTHESES, MULTISENSOR, PROBLEM, SENSOR
from assocd.inputs.reading import Fields
from assocd.inputs.sparse import is_sparse

_REQUEST, _EDGES, _SCENE, _FUSED = (tuple(each.fields) for each in (PROBLEM, EDGES, GAUSSIAN, MULTISENSOR))
# Fields of one name differ between these only in ways that do not matter to `_tidy`.
_DECLARED = SENSOR.fields | HYPOTHESES.fields | GAUSSIAN.fields | MULTISENSOR.fields | PROBLEM.fields
_UNKNOWN = Field(float, "It is refused later.")
_FIELDS = tuple(dict.fromkeys(_REQUEST + _EDGES + _SCENE + _FUSED))
_FORMS = {*FORMS, "means"}
_SCALE_NAMES = {
    "cost": re.compile(
        r"cost|distance|mahal|penalt|neg\w*[ _.-]?(log|ll)|(^|[ _.-])(nll|nis|dist|loss)s?\d?($|[ _.-])", re.IGNORECASE
    ),
    "log": re.compile(r"^(log|ln_|llr?$)", re.IGNORECASE),
}


def choose_fields(variables: Variables, chosen: Sequence[str], scale: str | None) -> tuple[Fields, list[str]]:
    """The fields, and a note if variables were passed over. `chosen` holds `NAME` for weights, or `FIELD=NAME`."""
    if not variables:
        raise FileError("holds no variables; save the weights in it")
    names = _names(variables, chosen)
    fields = {field: _load(name, variables) for field, name in names.items()}
    notes = []
    if unused := [name for name in variables if name not in names.values()]:
        notes.append(f"read {_listed(names.values())}, and passed over {_listed(unused)}")
    if type(inner := fields.get("weights")) is dict:  # a whole request, as a struct
        del fields["weights"]
        parts, more = choose_fields(
            {name: partial(inner.get, name) for name in inner}, (), scale or fields.get("scale")
        )
        return _nest(fields) | parts, notes + more
    if "weights" in names and "scale" not in fields:
        check_scale(names["weights"], scale)
    return _nest(fields), notes


def check_scale(name: str, scale: str | None) -> None:
    """Without a `scale`, refuse weights that are named like costs or logarithms, which could pass as linear."""
    for meant, pattern in _SCALE_NAMES.items():
        if scale is None and pattern.search(name):
            raise FileError(f"{brief(name)} may not hold plain weights; give --scale {meant}, or --scale linear")


def _names(variables: Variables, chosen: Sequence[str]) -> dict[str, str]:
    """The variable for each field."""
    picked: dict[str, str] = {}
    for choice in chosen:
        field, _, name = choice.rpartition("=")
        field = field or "weights"
        if field not in _FIELDS:
            raise FileError(f"--variable {choice}: {brief(field)} is not a field; {suggest(field, _FIELDS)}")
        if name not in variables:
            raise FileError(f"has no variable {brief(name)}; it holds {_listed(variables)}")
        if picked.setdefault(field, name) != name:
            raise FileError(f"--variable gives {field} twice; for another field write as in miss_weights={name}")
    names = {name: name for name in variables if name in _FIELDS and name not in picked.values()} | picked
    if not names and len(variables) == 1:
        return {"weights": next(iter(variables))}
    if not names.keys() & _FORMS:
        listed = ", and for a list of pairs add --variable tracks=tracks" * ({"tracks", "measurements"} <= names.keys())
        raise FileError(
            f"holds {_listed(variables)}, and none is named weights; pick the weights with --variable NAME, and any "
            f"other field as in --variable miss_weights=NAME{listed}"
        )
    # What belongs to another form than the one in use is passed over.
    form = next(name for name in (*picked, *FORMS, "means") if name in _FORMS & names.keys())
    parts = (
        _scene_of(names)[1] if form == "means" else _EDGES if form == "weights" and {*_EDGES} <= names.keys() else ()
    )
    if picked.keys() & _FORMS:
        if form == "weights" and "tracks" not in picked:
            parts = ()
        names = {field: name for field, name in names.items() if field not in _FORMS or field in picked}
    elif len(names.keys() & _FORMS) > 1:
        first, second, *_ = sorted(names.keys() & _FORMS)
        raise FileError(f"holds both {first} and {second}; pick one, as with --variable {first}={first}")
    return {field: name for field, name in names.items() if field in _REQUEST or field in parts or field in picked}


def _scene_of(fields: Mapping[str, Any]) -> tuple[str, tuple[str, ...]]:
    """The form that `means` belong to, and its fields."""
    return ("multisensor", _FUSED) if "sensors" in fields and "measurements" not in fields else ("gaussian", _SCENE)


def _load(name: str, variables: Variables) -> Any:
    try:
        return variables[name]()
    except FileError as error:
        raise FileError(f"the variable {brief(name)} {error.detail}") from None


def _nest(flat: Fields) -> Fields:
    """Move the parts of `edges` or of a scene into that object, with values as Python would give them."""
    fields = _tidy(flat)
    form, parts = _scene_of(fields) if "means" in fields else ("edges", _EDGES if "tracks" in fields else ())
    if inner := {name: fields.pop(name) for name in parts if name in fields}:
        fields[form] = inner
    for name in ("layout", "scale"):
        if not isinstance(fields.get(name, ""), str):
            raise FileError(f"{name} is the name of a field that holds a word; rename that variable")
    for name in fields.keys() & {"track_count", "measurement_count"}:
        fields[name] = COUNT(fields[name], "/" + name)
    if stray := [name for name in fields if name not in _REQUEST]:
        raise FileError(
            f"{stray[0]} is part of edges, gaussian or multisensor, which also needs tracks or means; pick that too"
        )
    return fields


def _tidy(given: Mapping[str, Any]) -> Fields:
    """Undo MATLAB's matrices: 1 x n for a list, 1 x 1 for a flag, and 0 x 0 for a field that is not set."""
    fields: Fields = {}
    for name, value in given.items():
        field = _DECLARED.get(name, _UNKNOWN)
        are_names = field.depth and field.kind is str
        if type(value) is dict:
            value = _tidy(value)
        elif type(value) is list and any(type(entry) is dict for entry in value):
            if name != "sensors":
                raise FileError(f"{name} is an array of structs; save one struct, with arrays in its fields")
            value = [_tidy(entry) if type(entry) is dict else entry for entry in value]
        elif field.may_be_bare and isinstance(value, np.ndarray) and value.shape == (1, 1):
            value = value.reshape(())
        elif name != "weights" and is_sparse(value):
            raise FileError(f"{name} is sparse, which only weights may be; save full({name})")
        elif are_names and isinstance(value, str):
            value = [value]
        elif are_names and isinstance(value, np.ndarray) and value.size in (0, 1, *value.shape):
            value = value.ravel().tolist()
        elif isinstance(value, np.ndarray) and not value.size and not field.depth:
            continue
        elif field.kind is bool and isinstance(value, np.ndarray) and value.size == 1:
            value = bool(value.item())
        fields[name] = value
    return fields


def _listed(names: Iterable[str]) -> str:
    shown = [name[:40] for name in names]
    if len(shown) > 20:
        shown[19:] = [f"{len(shown) - 19:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
