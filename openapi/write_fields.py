"""Print the manual's field reference, from the declarations (`assocd.core.schema`): `make openapi`."""

import math
from collections.abc import Iterator

from assocd.core.scalars import Choice, Interval
from assocd.core.schema import Field, Schema, schema_of
from assocd.pipeline.routes import BATCH, SOLVE, TRACKS
from assocd.wire.documents import ErrorDocument, Info

_INTRODUCTION = """# Fields

Every field of [the routes](api.md), which Python takes and returns under the same names. `make openapi` writes this
page from the declarations in the code.

`float[n,d]` is n lists of d numbers, and `Sensor[]` a list of objects. Indices start at 0. A request's field is
optional unless it is marked as required. An answer leaves out a field that does not apply.
"""
# Each part of the page: its title, the object that it starts from, and whether that is a request.
_PARTS = (
    ("Request for marginals", SOLVE.request, True),
    ("Answer with marginals", SOLVE.answer, False),
    ("Request for tracks", TRACKS.request, True),
    ("Answer with tracks", TRACKS.answer, False),
    ("Request for a batch", BATCH.request, True),
    ("Answer to a batch", BATCH.answer, False),
    ("Errors", schema_of(ErrorDocument), False),
    ("Server information", schema_of(Info), False),
)


def reference() -> str:
    """The page, as Markdown. Each object, and each field that several objects share, is explained once."""
    roots, written = {root for _, root, _ in _PARTS}, set[Schema]()
    homes: dict[str, str] = {}  # for each field's line, the object under which it stands
    lines = [_INTRODUCTION]
    for title, root, is_request in _PARTS:
        lines.append(f"## {title}\n")
        for schema in _objects(root, roots):
            if schema not in written:
                written.add(schema)
                lines += _section(schema, is_request, homes)
    return "\n".join(lines)


def _objects(schema: Schema, roots: set[Schema]) -> Iterator[Schema]:
    """An object, and then those that it holds, except for any that starts a part of its own."""
    yield schema
    for field in schema.parts.values():
        if field.kind not in roots:
            yield from _objects(field.kind, roots)


def _section(schema: Schema, is_request: bool, homes: dict[str, str]) -> Iterator[str]:
    yield f"### {schema.name}\n"
    if schema.about:
        yield f"{schema.about}\n"
    shared: dict[str, list[str]] = {}
    for name, field in schema.fields.items():
        line = f"- `{name}` ({', '.join(_traits(field, is_request))}): {field.about}"
        if (home := homes.setdefault(line, schema.name)) == schema.name:
            yield line
        else:
            shared.setdefault(home, []).append(f"`{name}`")
    for home, names in shared.items():
        yield f"- As in [{home}](#{home.lower()}): {', '.join(names)}."
    yield ""


def _traits(field: Field, is_request: bool) -> Iterator[str]:
    """A field's type and shape and, in a request, its range and its default."""
    if isinstance(field.kind, Schema):
        yield f"[`{field.kind.name}{'[]' * field.depth}`](#{field.kind.name.lower()})"
    else:
        shape = f"[{','.join(field.axes)}]" if field.depth else ""
        yield f"`{field.kind.__name__}{shape}`"
    if is_request and isinstance(field.values, Interval):
        yield from _range(field.values)
    if isinstance(field.values, Choice) and not all(name in field.about for name in field.values.names):
        yield " or ".join(f"`{name}`" for name in field.values.names)
    if field.may_be_bare:
        yield "or one number"
    if field.default is not None:
        yield f"default {str(field.default).lower()}"
    elif is_request and field.required:
        yield "required"


def _range(allowed: Interval) -> Iterator[str]:
    if allowed.high < 2**53:
        opening, closing = "(" if allowed.low_open else "[", ")" if allowed.high_open else "]"
        yield f"in {opening}{allowed.low:g},{allowed.high:g}{closing}"
    elif allowed.low > -math.inf:
        yield f"{'>' if allowed.low_open else '≥'}{allowed.low:g}"


if __name__ == "__main__":
    print(reference(), end="")
