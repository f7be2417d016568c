"""An option is named in several places. This fails when any of them lacks one."""

import argparse

import pytest

import assocd
from assocd.cli.flags import add_solve_flags
from assocd.core.options import READERS, Options
from assocd.inputs.arguments import Arguments
from assocd.wire import models
from tests.manual import ROOT


def flags():
    parser = argparse.ArgumentParser()
    add_solve_flags(parser)
    return vars(parser.parse_args(["file"]))


PLACES = {
    "core/options.py: Options": lambda: Options.__annotations__,
    "core/options.py: READERS": lambda: READERS,
    "inputs/arguments.py": lambda: Arguments.__annotations__,
    "wire/models.py": lambda: models.Problem.__annotations__,
    "cli/flags.py": flags,
    "docs/api.md": lambda: (ROOT / "docs/api.md").read_text().split("`"),
}


@pytest.mark.parametrize("place", PLACES)
def test_every_option_is_in_every_place(place):
    fields = list(models.Problem.__annotations__)
    arguments = list(Arguments.__annotations__)
    options = {*Options.__annotations__, *READERS}
    options |= {*fields[fields.index("method") :], *arguments[arguments.index("method") :]}
    assert options - set(PLACES[place]()) == set()


def test_a_refusal_names_the_range():
    with pytest.raises(assocd.InvalidProblemError, match="a finite number of at least 0 and at most 1, not 2"):
        assocd.solve([[1]], bethe_fraction=2)
