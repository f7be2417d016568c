"""The error and its estimate against the time limit. Needs the `plot` extra."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import assocd
from benchmarks.accuracy.kinds import Case
from benchmarks.deadlines.kinds import largest_error
from benchmarks.deadlines.runs import in_process, run

_LIMITS = 2, 3, 5, 7, 10, 20, 50, 100, 200
_CALLS = 40


def draw(found: dict[str, list[Case]], path: Path) -> None:
    figure = Figure((12, 3.4), layout="constrained")
    for axes, (name, cases) in zip(figure.subplots(1, len(found), sharex=True, sharey=True), found.items()):
        runs = [each for limit in _LIMITS if (each := run(in_process, cases, limit, _CALLS)).errors.size]
        limits = [each.limit for each in runs]
        axes.loglog(limits, [np.median(each.estimates) for each in runs], "s--", label="error_estimate, median")
        axes.loglog(limits, [each.errors.max() for each in runs], "^-", label="largest error, worst scene")
        axes.loglog(limits, [each.errors.mean() for each in runs], "o-", label="largest error, mean")
        if "multisensor" not in cases[0].fields:
            errors = [largest_error(assocd.solve(**fields, method="bp"), truth) for fields, truth in cases]
            axes.axhline(float(np.mean(errors)), color="grey", linestyle=":", label="bp, mean")
        axes.set(title=name, xlabel="time_limit_ms")
        axes.set_xticks([2, 10, 50, 200], ["2", "10", "50", "200"])
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
