"""Run the experiments of Williams and Lau (2014), print the tables, and draw the plots."""

import argparse
import os
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from benchmarks.paper.design import points
from benchmarks.paper.summary import load, save
from benchmarks.paper.tables import tables
from benchmarks.paper.trials import run
from benchmarks.report import Report, is_standard_run


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--trials", type=int, help="a point, for six targets; large grids get a tenth (default 200; 2 with --quick)")
    add("--seed", type=int, default=0, help="of the scenes and the chains (default 0)")
    add("--workers", type=int, default=os.cpu_count() or 1, help="processes (default: one for each core)")
    add("--quick", action="store_true", help="two points on each plot: a check that everything runs")
    add("--output", type=Path, help="for the plots and the summary (default benchmarks/results; other runs: build)")
    add("--redraw", action="store_true", help="run nothing: use the paper-summary.json in the output folder")
    options = parser.parse_args(arguments)
    report = Report("paper", is_standard_run(parser, options))
    options.output = options.output or report.folder
    if options.trials is None:
        options.trials = 2 if options.quick else 200
    if options.trials < 1 or options.workers < 1 or options.seed < 0:
        parser.error("--trials and --workers must be at least 1, and --seed at least 0")

    path = options.output / "paper-summary.json"
    try:
        options.output.mkdir(parents=True, exist_ok=True)
        summary = load(path) if options.redraw else None
    except (OSError, ValueError, LookupError, TypeError) as error:
        parser.error(f"cannot use {path} ({error}); give another --output{', or drop --redraw' * options.redraw}")
    if summary is None:
        summary = run(points(options.quick), options.trials, options.seed, options.workers)
        save(summary, path)
    for name, text in tables(summary).items():
        print(text, end="\n\n")
        report.keep(name, text)
    print(f"Summary: {path}")
    if find_spec("matplotlib") is None:
        print("No plots: install the extra assocd[plot], and repeat with --redraw.")
        return
    from benchmarks.paper.plots import draw

    print("Plots:", *draw(summary, options.output))


if __name__ == "__main__":
    main()
