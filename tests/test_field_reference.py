"""docs/fields.md, which `make openapi` writes."""

import json

from openapi.write_fields import reference
from tests.manual import ROOT

PAGE = (ROOT / "docs/fields.md").read_text(encoding="utf-8")


def test_the_page_is_current():
    assert reference() == PAGE, "run: make openapi"


def test_the_page_has_every_field_of_the_schema_under_its_object():
    objects = json.loads((ROOT / "openapi/openapi.json").read_text())["components"]["schemas"]
    del objects["Health"]
    sections = dict(section.split("\n", 1) for section in PAGE.split("\n### ")[1:])
    assert sections.keys() == objects.keys()
    for title, text in sections.items():
        listed = [line if line.startswith("- As in") else line.partition(" (")[0] for line in text.splitlines()]
        listed = "".join(line for line in listed if line.startswith("- "))
        assert [name for name in objects[title]["properties"] if f"`{name}`" not in listed] == [], title
