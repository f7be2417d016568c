"""The speed of the library, the Stone Soup associator and the service, beside their peers."""

import argparse

from assocd.warmup import warm_up
from benchmarks.report import Report, timing_rows
from benchmarks.speed import library, scaling, service, stonesoup, vectors

PARTS = {
    "speed": library.speed,
    "convergence": library.convergence,
    "scaling": scaling.scaling,
    "threads": scaling.threads,
    "stonesoup": stonesoup.stonesoup,
    "service": service.service,
    "client": service.client,
    "start": service.start,
    "vectors": vectors.vectors,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), help="run just these parts")
    parts, report = parser.parse_args().only, Report("speed", keep=True)
    warm_up()
    for part in parts:
        report.table(part, timing_rows(PARTS[part]()))


if __name__ == "__main__":
    main()
