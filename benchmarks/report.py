"""Print a benchmark's tables, and keep them on its page in benchmarks/results/.

A page's prose is written by hand. Each table stands between `<!-- table: NAME -->` and `<!-- end -->`, where a run
replaces it, so a run of some parts leaves the others as they are.
"""

import argparse
import os
import platform
import time
from collections.abc import Iterable, Iterator, Sequence
from datetime import date
from pathlib import Path

import assocd
from benchmarks.speed.measure import Row

RESULTS = Path(__file__).parent / "results"
Rows = Iterator[list[str]]  # a table's heading, and then its rows
_END = "<!-- end -->"
_HARMLESS = "only", "redraw", "workers"  # flags that leave the scenes and the methods as they are


def is_standard_run(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> bool:
    """Whether every flag but the harmless has its default. The pages describe such a run, so no other is kept."""
    return all(value == parser.get_default(name) for name, value in vars(arguments).items() if name not in _HARMLESS)


def timing_rows(rows: Iterable[Row]) -> Rows:
    yield ["work", "assocd", "against", "ratio"]
    yield from map(list, rows)


def markdown(rows: Iterable[Sequence[object]]) -> Iterator[str]:
    """The lines of a table whose first row is its heading."""
    for index, cells in enumerate(rows):
        yield f"| {' | '.join(map(str, cells))} |"
        if index == 0:
            yield f"|{' --- |' * len(cells)}"


class Report:
    """The output of one benchmark. If `keep` is true, tables go on the page `name`.md, and plots beside it."""

    def __init__(self, name: str, keep: bool) -> None:
        self._page = RESULTS / f"{name}.md" if keep else None
        self.folder = RESULTS if keep else Path("build")

    def table(self, name: str, rows: Rows) -> None:
        """Print each row as it is measured. The page changes only once the table is whole."""
        print(f"\n## {name}\n")
        began, lines = time.perf_counter(), []
        for line in markdown(rows):
            print(line, flush=True)
            lines.append(line)
        machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
        run = f"{date.today()}: assocd {assocd.__version__}, {machine}, {time.perf_counter() - began:.0f} s."
        self.keep(name, "\n".join([*lines, "", run]))

    def keep(self, name: str, text: str) -> None:
        """Put `text` in the place of the table `name`. A table that the page lacks goes at its end."""
        if self._page:
            start = f"<!-- table: {name} -->"
            before, _, rest = self._page.read_text(encoding="utf-8").partition(start)
            after = rest.partition(_END)[2] or "\n"
            self._page.write_text(f"{before}{start}\n\n{text}\n\n{_END}{after}", encoding="utf-8")
