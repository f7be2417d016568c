"""Largest error against time. Needs the `plot` extra."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.accuracy.kinds import Case
from benchmarks.accuracy.tables import Found, run
from benchmarks.speed.peers import stone_soup, with_misses

_SHOWN = ("grid 7 x 7, baseline", "grid 7 x 7, Pd 0.99, clutter 1e-4", "cloud of 30 in 3-D, Pd 0.98")
_EXACT = 1e-3  # where an exact answer is drawn
_LINES: dict[str, list[dict[str, Any]]] = {
    "auto": [{"target_error": target} for target in (1, 0.05, 0.02, 0.005)],
    "mcmc": [{"method": "mcmc", "mcmc_steps": steps} for steps in (10**5, 10**6, 10**7)],
    "bp": [{"method": "bp"}],
}


def draw(found: Found, path: Path) -> None:
    figure = Figure((11, 3.9), layout="constrained")
    shown = {kind.name: cases for kind, cases in found.items() if kind.name in _SHOWN}
    for axes, (name, cases) in zip(figure.subplots(1, len(shown), sharex=True, sharey=True), shown.items()):
        for (label, settings), marker in zip(_LINES.items(), "os^"):
            runs = [run(cases, **options) for options in settings]
            points = [(1e3 * float(np.median(each.seconds)), max(float(each.errors.max()), _EXACT)) for each in runs]
            axes.loglog(*zip(*points), marker=marker, label=label)
            names: dict[float, tuple[float, list[str]]] = {}
            for options, (when, error) in zip(settings if label == "auto" else [], points):
                names.setdefault(error, (when, []))[1].append(str(options["target_error"]))
            for error, (when, targets) in names.items():
                text = ", ".join(targets) + " (exact)" * (error == _EXACT)
                axes.annotate(text, (when, error), (-6, -3), textcoords="offset points", fontsize=8, ha="right")
        axes.loglog(*_stone_soup(cases), marker="x", linestyle="", label="Stone Soup's BP")
        axes.set(title=name, xlabel="median time, ms")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("largest error in any scene")
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, ["auto, by target_error", *labels[1:]], loc="outside upper center", ncols=4)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def _stone_soup(cases: list[Case]) -> tuple[float, float]:
    seconds, errors = [], []
    for fields, truth in cases:
        n, m = fields["weights"].shape
        own = np.outer(fields.get("miss_weights", np.ones(n)), fields.get("clutter_weights", np.ones(m)))
        weights = fields["weights"] / own
        began = time.perf_counter()
        marginals = stone_soup(with_misses(weights))
        seconds.append(time.perf_counter() - began)
        errors.append(np.abs(marginals - np.column_stack([truth.miss_probabilities, truth.marginals])).max())
    return 1e3 * float(np.median(seconds)), float(max(errors))
