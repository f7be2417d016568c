"""How a field is declared: once, in the annotation of the class that users see.

    name: Annotated[python_type, shape, values, Default(...), "What it means."]

The field is required unless its Python type allows None. All between that and the description may be left out:

- `shape` names each axis of a list, as "n, d" does. It ends in "any" where rows may differ in length.
- `values` is an `Interval`, a `Choice`, a type or a declared class. By default a list holds floats.
- `Default` says what absence means, where the class's own default is None.
- `MAY_BE_BARE` lets one number stand for the whole list.

The checks of types and ranges, the lenient readings, the client's writers, the OpenAPI schema, the command's flags and
the docstrings are all made from these declarations.
"""

import dataclasses
import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from types import NoneType
from typing import Annotated, Any, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from assocd.core.scalars import Choice, Interval, read_flag

_Class = TypeVar("_Class", bound=type)
_Change = Callable[[dict[str, Any], "Schema", str], dict[str, Any]]
_SCHEMAS: dict[type, "Schema"] = {}
MAY_BE_BARE = object()


class Default(NamedTuple):
    value: Any


class Field:
    """One declaration, taken apart."""

    def __init__(self, python_type: Any, *notes: Any) -> None:
        *shape, self.about = (note for note in notes if type(note) is str)
        self.notes = notes
        self.axes = shape[0].split(", ") if shape else []
        self.depth, self.is_ragged = len(self.axes), "any" in self.axes  # the depth is the levels of lists
        self.required = NoneType not in get_args(python_type) and python_type is not Any
        self.default = next((note.value for note in notes if type(note) is Default), None)
        self.may_be_bare = MAY_BE_BARE in notes
        plain: Any = float if shape else python_type if self.required else next(iter(get_args(python_type)), Any)
        self.values: Any = next((note for note in notes if callable(note)), plain)
        # The type of each value, or the `Schema` of an object.
        self.kind: Any = (
            self.values.kind if isinstance(self.values, Interval | Choice) else _SCHEMAS.get(self.values, self.values)
        )
        self.is_array = bool(shape) and self.kind in (float, int)
        # Checks one value, given with its pointer. For a flag, and for a field with an `Interval` or a `Choice`.
        self.read: Callable[[Any, str], Any] = read_flag if self.values is bool else self.values

    def shape_for(self, sizes: Mapping[str, int]) -> tuple[int, ...]:
        """Its shape, given the length of each named axis."""
        return tuple(map(sizes.__getitem__, self.axes))

    def describe(self, with_shape: bool = True) -> str:
        shape = f" Shape: ({', '.join(self.axes)}{',' * (self.depth == 1)})." * (with_shape and self.is_array)
        return self.about + shape + f" Default: {str(self.default).lower()}." * (self.default is not None)


class Schema:
    """The fields of one kind of object. `name` and `order` are those of the OpenAPI schema."""

    def __init__(self, name: str, about: str, fields: dict[str, Field], first: Sequence[str]) -> None:
        self.name, self.about, self.fields = name, about, fields
        self.order = list(dict.fromkeys([*first, *fields]))
        self.required = tuple(name for name, field in fields.items() if field.required)
        self.bare = tuple(name for name, field in fields.items() if field.may_be_bare)
        # The fields that hold an object, or a list of objects.
        self.parts = {name: field for name, field in fields.items() if isinstance(field.kind, Schema)}

    def read(self, given: Mapping[str, Any], within: str, name: str) -> Any:
        """The checked value of a field that is not a list, or its default. `within` is the pointer to `given`."""
        field = self.fields[name]
        return field.read(given[name], f"{within}/{name}") if name in given else field.default

    def change_parts(self, fields: dict[str, Any], within: str, change: _Change) -> dict[str, Any]:
        """Replace each object that `fields` holds, alone or in a list, by `change(object, its schema, its pointer)`."""
        if self.parts.keys().isdisjoint(fields):  # as most are, thousands of times in a batch
            return fields
        for name in filter(fields.__contains__, self.parts):
            value, schema = fields[name], self.parts[name].kind
            if type(value) is dict:
                fields[name] = change(value, schema, f"{within}/{name}")
            elif type(value) is list:
                fields[name] = [
                    change(each, schema, f"{within}/{name}/{index}") if type(each) is dict else each
                    for index, each in enumerate(value)
                ]
        return fields


def schema_of(declared_class: type) -> Schema:
    return _SCHEMAS[declared_class]


def declared(name: str = "", like: Any = None, first: Sequence[str] = ()) -> Callable[[_Class], _Class]:
    """Make a class's `Schema` from its annotations, and list its fields in its docstring.

    Args:
        name: the schema's, if that is not the class's.
        like: a declared class. A field that has only a Python type here means the same as there.
        first: fields that lead the schema. Its order is released, since generated constructors are positional, so a
            new field goes at the end of its class.
    """

    def declare(cls: _Class) -> _Class:
        fields = {}
        for each, hint in get_type_hints(cls, include_extras=True).items():
            notes = get_args(hint) if get_origin(hint) is Annotated else (hint, *_SCHEMAS[like].fields[each].notes)
            fields[each] = Field(*notes, Default(getattr(cls, each, None)))
        about = inspect.cleandoc(cls.__doc__ or "")
        _SCHEMAS[cls] = Schema(name or cls.__name__, about, fields, first)
        cls.__doc__ = f"{about}\n\nAttributes:\n{list_fields(fields)}"
        if dataclasses.is_dataclass(cls):
            _hide_notes(cls)
        return cls

    return declare


def _hide_notes(cls: Any) -> None:
    """Tools that read a dataclass see plain types. `help` sees none, since it would spell out each ArrayLike."""
    types = get_type_hints(cls)
    for field in dataclasses.fields(cls):
        field.type = types[field.name]
    cls.__init__.__annotations__ = {}
    cls.__init__.__signature__, cls.__init__.__annotations__ = inspect.signature(cls.__init__), types


def list_fields(fields: dict[str, Field]) -> str:
    """The lines of a docstring that explain the fields."""
    lines = []
    for name, field in fields.items():
        rule = f" {'Each' if field.depth else 'It'} is {field.values}." * isinstance(field.values, Interval | Choice)
        lines += textwrap.wrap(f"    {name}: {field.describe()}{rule}", 110, subsequent_indent=" " * 8)
    return "\n".join(lines)
