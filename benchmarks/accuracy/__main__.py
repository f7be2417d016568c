"""Largest errors, how often the estimate covers them, and what they cost."""

import argparse

import assocd
from benchmarks.accuracy import tables
from benchmarks.accuracy.kinds import KINDS, cases
from benchmarks.report import Report, is_standard_run

PARTS = {
    "default": tables.default,
    "targets": tables.targets,
    "large": tables.large,
    "ungated": tables.ungated,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=[*PARTS, "plot"], default=[*PARTS, "plot"], help="just these parts"
    )
    parser.add_argument("--scenes", type=int, default=20, help="of each kind")
    parser.add_argument("--seed", type=int, default=5_000, help="of the first scene of each kind")
    arguments = parser.parse_args()
    report = Report("accuracy", is_standard_run(parser, arguments))
    assocd.warm_up()
    found = {kind: cases(kind, arguments.scenes, arguments.seed) for kind in KINDS}
    for part in arguments.only:
        if part == "plot":
            from benchmarks.accuracy.plot import draw

            draw(found, report.folder / "accuracy.png")
        else:
            report.table(part, PARTS[part](found, arguments.scenes))


if __name__ == "__main__":
    main()
