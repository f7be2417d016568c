"""Run the benchmarks, and print a Markdown table for each part."""

import argparse
import os
import platform
from importlib.metadata import version

from assocd.warmup import warm_up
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
    parts = parser.parse_args().only
    warm_up()
    packages = ", ".join(f"{name} {version(name)}" for name in ("assocd", "numba", "stonesoup", "pyehm", "fastapi"))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {packages}")
    for part in parts:
        print(f"\n## {part}\n\n| work | assocd | against | ratio |\n| --- | --- | --- | --- |")
        for row in PARTS[part]():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
