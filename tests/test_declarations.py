"""A field is declared once. Everything that reads, writes or explains it must follow from that."""

import argparse
import dataclasses
import inspect
import json
import pydoc
import subprocess
import sys
from typing import Annotated, get_type_hints

import numpy as np
import pytest
from numpy.typing import ArrayLike
from pydantic import TypeAdapter

import assocd
from assocd.cli.flags import add_solve_flags
from assocd.core.options import Options
from assocd.core.scalars import PROBABILITY, Choice
from assocd.core.schema import MAY_BE_BARE, Default, declared, schema_of
from assocd.inputs.arguments import PROBLEM, Arguments
from assocd.wire import decoding, leniency
from assocd.wire.arrays import as_arrays
from assocd.wire.encoding import to_json, write_object
from assocd.wire.models import model_of


@declared()
@dataclasses.dataclass
class Beacon:
    """A thing that no other module knows."""

    places: Annotated[ArrayLike, "k, d", "Where it was."]
    codes: Annotated[ArrayLike | None, "k", int, "What it sent."] = None
    duty: Annotated[float | None, PROBABILITY, Default(0.5), "Its share of the time."] = None
    band: Annotated[str | None, Choice(("very_low", "high")), "Its band."] = None


@declared()
@dataclasses.dataclass
class Survey:
    """Some of those."""

    beacons: Annotated[list[Beacon], "beacons", Beacon, "In any order."]
    gains: Annotated[ArrayLike | None, "beacons", MAY_BE_BARE, "One for each."] = None


SURVEY = schema_of(Survey)
CLEAN = {"beacons": [{"places": [[1.0, 2.0]], "codes": [7], "duty": 0.25, "band": "very_low"}], "gains": 2.0}


def read(document):
    return decoding.checked_fields(leniency.coerce_fields(document, SURVEY), SURVEY, lambda _: None)


def test_a_declared_object_is_written_in_its_declared_types():
    beacon = {"places": np.float32([[1, 2]]), "codes": [7.0], "duty": np.float32(0.25), "band": np.str_("very_low")}
    body = to_json(write_object(SURVEY, {"beacons": [beacon], "gains": np.int8(2)}, ""))
    assert body == json.dumps(CLEAN, separators=(",", ":")).encode()
    with pytest.raises(assocd.InvalidProblemError, match=r"/beacons/0/duty: must be .* at most 1, not 2"):
        write_object(SURVEY, {"beacons": [beacon | {"duty": 2}]}, "")


def test_a_declared_object_is_read_as_encoders_write_it():
    assert decoding.clean_fields(CLEAN, SURVEY) == CLEAN
    odd = {"beacons": {"places": [[[1], 2]], "codes": 7.0, "duty": [0.25], "band": "VeryLow"}, "gains": 2}
    assert decoding.clean_fields(odd, SURVEY) is None
    assert read(odd) == CLEAN
    assert as_arrays(read(odd), SURVEY)["beacons"][0]["places"].shape == (1, 2)


@pytest.mark.parametrize(
    ("beacon", "detail"),
    [
        ({}, "/beacons/0/places: is missing"),
        ({"places": [], "codes": [0.5]}, "/beacons/0/codes/0: must be a whole number"),
        ({"places": [], "band": "hihg"}, "did you mean 'high'"),
        ({"places": [], "dutty": 1}, "/beacons/0/dutty: unknown field; did you mean 'duty'"),
    ],
)
def test_a_declared_object_is_refused_by_name(beacon, detail):
    with pytest.raises(assocd.InvalidProblemError, match=detail):
        read({"beacons": [beacon]})


def test_a_declared_object_is_explained():
    model = TypeAdapter(model_of(schema_of(Beacon), True)).json_schema()
    assert (list(model["properties"]), model["required"]) == (["places", "codes", "duty", "band"], ["places"])
    duty = model["properties"]["duty"]
    assert (duty["minimum"], duty["maximum"], duty["description"]) == (0, 1, "Its share of the time. Default: 0.5.")
    assert "places: Where it was. Shape: (k, d)." in Beacon.__doc__


def test_every_option_is_an_argument_and_a_flag():
    parser = argparse.ArgumentParser()
    add_solve_flags(parser)
    options = schema_of(Options).fields.keys()
    assert options <= Arguments.__annotations__.keys() & vars(parser.parse_args(["file"])).keys()


def test_a_refusal_names_the_range():
    with pytest.raises(assocd.InvalidProblemError, match="a finite number of at least 0 and at most 1, not 2"):
        assocd.solve([[1]], bethe_fraction=2)


@pytest.mark.parametrize("name", [name for name in assocd.__all__ if dataclasses.is_dataclass(getattr(assocd, name))])
def test_help_explains_every_field_of_a_class(name):
    kind = getattr(assocd, name)
    text = pydoc.render_doc(kind, renderer=pydoc.plaintext)
    assert [field.name for field in dataclasses.fields(kind) if f"    {field.name}: " not in text] == []
    assert len(str(inspect.signature(kind))) < 800


def test_tools_that_read_a_dataclass_see_plain_types():
    assert {field.type for field in dataclasses.fields(assocd.Limits)} == {int}
    assert get_type_hints(assocd.Sensor.__init__)["birth_density"] == float | None


def test_help_of_the_package_has_solve_and_its_arguments():
    program = "import assocd, pydoc; print(pydoc.render_doc(assocd, renderer=pydoc.plaintext))"
    functions = subprocess.check_output([sys.executable, "-c", program], text=True).partition("\nFUNCTIONS\n")[2]
    assert "warm_up(" in functions
    assert [name for name in PROBLEM.fields if f"    {name}: " not in functions.partition("solve(")[2]] == []
