"""A run's tables, in Markdown: the paper's claims against the measurements, each method's figures, and the trials."""

import math
from collections.abc import Callable, Iterable, Sequence
from statistics import fmean, median

import numpy as np
from numpy.typing import ArrayLike

from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.core.limits import Limits
from assocd.solvers.bp.contraction import iteration_bounds
from benchmarks.paper.design import CONTENDERS, REFERENCE_STEPS, SENSORS, SQUARES, STRIPS
from benchmarks.paper.summary import Row, Summary
from benchmarks.report import markdown

_PUBLISHED = [case for case in SENSORS if case != "clean"]
_SHARP = ["Pd 0.9", "r 0.1"]


def tables(summary: Summary) -> dict[str, str]:
    """Each table of the run, in Markdown, by its name on the page of results."""
    run = f"Seed {summary.seed}; {summary.seconds:.0f} s on {summary.workers} workers; {summary.machine}."
    return {
        "claims": _claims(summary),
        "errors": _methods(summary, "error", _mean_error),
        "times": _methods(summary, "time", _mean_time),
        "trials": "\n\n".join([_trials(summary), _exceptions(summary), run]),
    }


def bounds_on_iterations(track_weights: ArrayLike, measurement_weights: ArrayLike = math.inf) -> Floats:
    """The closed-form and the computable bound at tolerance 1e-3. By default from the tracks' W alone."""
    weights = np.stack(np.broadcast_arrays(np.atleast_1d(track_weights), measurement_weights)).astype(np.float64)
    return iteration_bounds(weights, 1e-3, Budget(Limits()).meter)


def _claims(summary: Summary) -> str:
    six, high = summary.of(*_PUBLISHED), summary.of("Pd 0.9")
    ordinary = _errors([row for row in six if row.case not in _SHARP], "BP")
    heaviest = max(high, key=lambda row: row.max_track_weight[0]).max_track_weight
    closed_form, computable = bounds_on_iterations(300)[:, 0]
    plain, fast = (max(row.scores[name].most_iterations for row in high) for name in ("BP as published", "BP"))
    claims = {
        "BP's error is at most 0.015 in most cases": (
            f"at {sum(error <= 0.015 for error in ordinary)} of {len(ordinary)} points, Pd 0.9 and r 0.1 apart; "
            f"worst {max(ordinary):.2g}"
        ),
        "It is 0.02 to 0.04 at Pd 0.9 or r 0.1": "; ".join(
            f"{case}: {_peak(summary.of(case), 'BP')}" for case in _SHARP
        ),
        "It is about a tenth of LMIPDA's and BAA's": _against_bp(six, "LMIPDA", "BAA"),
        "It does not grow with the number of targets": "; ".join(_growth(summary.of(c)) for c in (STRIPS, SQUARES)),
        "BP takes at most 87 iterations at Pd 0.9": (
            f"at most {plain} as published, and {fast} accelerated, in {sum(row.trials for row in high):,} scenes"
        ),
        "W is about 300 at Pd 0.9": "at the worst spacing, mean {:.0f}; 5% to 95%: {:.0f} to {:.0f}".format(*heaviest),
        "W = 300 bounds the iterations at about 3,000": f"computable {computable:,.0f}; closed form {closed_form:,.0f}",
        "The junction tree is always worse than BP at threshold 0.1": _against_bp(six, "junction tree 0.1"),
        "It is mostly much better at 0.01 and 0.001": _against_bp(six, "junction tree 0.01", "junction tree 0.001"),
        "On six targets, MCMCDA with 1e5 steps is like BP": _against_bp(six, "MCMCDA 1e5"),
        "On the larger grids, BP matches or beats 1e6 steps": _against_bp(
            [row for row in summary.of(STRIPS, SQUARES) if row.x >= median(r.x for r in summary.of(row.case))],
            "MCMCDA 1e6",
        ),
        "BP mostly beats correlation decay at depths 3 and 5": _against_bp(
            six, "correlation decay 3", "correlation decay 5"
        ),
        "(Not in the paper) a clean sensor": "; ".join(
            f"{name}: {_peak(summary.of('clean'), name)}" for name in ("BP", "auto")
        ),
    }
    return _table(["the paper", "measured"], claims.items())


def _errors(rows: Iterable[Row], name: str) -> list[float]:
    return [error for row in rows if (error := row.scores[name].error) is not None]


def _shown(error: float) -> str:
    return "exact" if error < 1e-12 else f"{error:.2g}"


def _peak(rows: Sequence[Row], name: str) -> str:
    error, spacing = max(zip(_errors(rows, name), (row.x for row in rows)))
    return f"at worst {error:.2g} (spacing {spacing:g})" if _shown(error) != "exact" else "exact"


def _against_bp(rows: Sequence[Row], *names: str) -> str:
    """Errors are summed before they are divided: far apart, BP is all but exact and a point's own ratio is noise."""
    parts = []
    for name in names:
        both = [(error, row.scores["BP"].error or 0) for row in rows if (error := row.scores[name].error) is not None]
        worse = [error > bp for error, bp in both if max(error, bp) > 1e-4]
        ratio = sum(error for error, _ in both) / max(sum(bp for _, bp in both), 1e-16)
        parts.append(f"{name}: {ratio:.2g} times BP's error, and worse at {sum(worse)} of {len(worse)} points")
    return "; ".join(parts)


def _growth(rows: Sequence[Row]) -> str:
    exact = [row for row in rows if not row.sampled_references]
    shown = {row.x: row for row in (exact[0], exact[len(exact) // 2], exact[-1], rows[-1])}.values()
    return f"{rows[0].case}: " + ", ".join(
        f"{row.scores['BP'].error:.2g} at {row.x:g}{' (MCMC reference)' if row.sampled_references else ''}"
        for row in shown
    )


def _methods(summary: Summary, figure: str, show: Callable[[Sequence[Row], str], str]) -> str:
    def cell(rows: Sequence[Row], name: str) -> str:
        return "too costly" if any(row.scores[name].refused for row in rows) else show(rows, name)

    columns = {f"six targets, {case}": summary.of(case) for case in ("baseline", "Pd 0.9", "clean")}
    for case in (STRIPS, SQUARES):
        row = [row for row in summary.of(case) if not row.sampled_references][-1]
        columns[f"{case}, {row.x:g} targets"] = [row]
    lines = ([name, *(cell(rows, name) for rows in columns.values())] for name in CONTENDERS)
    return _table([figure, *columns], lines)


def _mean_error(rows: Sequence[Row], name: str) -> str:
    return _shown(fmean(_errors(rows, name)))


def _mean_time(rows: Sequence[Row], name: str) -> str:
    milliseconds = 1e3 * fmean(row.scores[name].seconds or 0 for row in rows)
    return f"{float(f'{milliseconds:.2g}'):g} ms"


def _trials(summary: Summary) -> str:
    rows = [summary.of(case)[0] for case in ("baseline", "clean", STRIPS)]
    full = [row.trials for row in rows]
    counts = {name: [row.scores[name].trials for row in rows] for name in CONTENDERS}
    lines = [(name, *count) for name, count in counts.items() if count != full]
    lines.append(("every other method" if lines else "every method", *full))
    return _table(["trials a point", "six targets", "six targets, clean", "large grids"], lines)


def _exceptions(summary: Summary) -> str:
    def where(counts: Iterable[tuple[Row, int]]) -> str:
        return "; ".join(f"{count} in {row.case} at {row.x:g}" for row, count in counts if count)

    sampled = where((row, row.sampled_references) for row in summary.rows)
    lines = [f"- Trials whose reference is MCMC of {REFERENCE_STEPS:,} steps: {sampled or 'none'}."]
    for name in CONTENDERS:
        if refused := where((row, row.scores[name].refused) for row in summary.rows):
            lines.append(f"- Trials that {name} refused as too costly: {refused}.")
        if unconverged := where((row, row.scores[name].unconverged) for row in summary.rows):
            lines.append(f"- Trials in which {name} did not converge: {unconverged}.")
    return "\n".join(lines)


def _table(head: Sequence[str], lines: Iterable[Sequence[object]]) -> str:
    return "\n".join(markdown([head, *lines]))
