"""pydantic's model of a declared object. It checks a request's types, and gives the OpenAPI schema."""

import math
from functools import cache
from typing import Annotated, Any, Literal, NotRequired

import pydantic
from typing_extensions import TypedDict  # pydantic needs this one before Python 3.12

from assocd.core.scalars import Choice, Interval
from assocd.core.schema import Field, Schema

_CLOSED = pydantic.with_config(pydantic.ConfigDict(strict=True, extra="forbid"))


@cache
def model_of(schema: Schema, is_request: bool) -> Any:
    """The model of a declared object. A request's takes no unknown field, but an answer may gain some later."""
    hints = {name: _hint(schema.fields[name], is_request) for name in schema.order}
    model = TypedDict(schema.name, hints)  # type: ignore[misc]
    model.__doc__ = schema.about
    return _CLOSED(model) if is_request else model


def _hint(field: Field, is_request: bool) -> Any:
    hint, is_object = field.kind, isinstance(field.kind, Schema)
    if is_object:
        hint = model_of(field.kind, is_request)
    elif isinstance(field.values, Choice):
        hint = Literal[tuple(field.values.names)]
    for _ in field.axes:
        hint = Annotated[list[hint], pydantic.FailFast()]  # type: ignore[valid-type]
    if field.depth or not is_object:  # beside a reference, a description makes generators wrap it in a new class
        # A default is given in words. Generated clients would send a schema's `default` with every request, which
        # would freeze it, and a server with a lower limit would refuse it.
        hint = Annotated[hint, pydantic.Field(description=field.describe(), json_schema_extra=_range(field))]
    return hint if field.required else NotRequired[hint]


def _range(field: Field) -> dict[str, Any] | None:
    """A field's range for the OpenAPI schema. The values themselves are checked in `inputs` and `core.options`."""
    if field.depth or not isinstance(allowed := field.values, Interval):
        return None
    ends = {"exclusiveMinimum" if allowed.low_open else "minimum": allowed.low} if allowed.low > -math.inf else {}
    if allowed.high < 2**53:  # generators hold it as a double
        ends["exclusiveMaximum" if allowed.high_open else "maximum"] = allowed.high
    return ends
