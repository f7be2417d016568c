"""A result as text for people.

Tracks are rows. Without ids, they are t0, t1, ... and measurements are z0, z1, ... A problem with over 40 tracks, or
one wider than the screen, becomes a list of each track's likeliest measurements.
"""

import textwrap
from collections.abc import Iterator, Sequence
from decimal import ROUND_CEILING, Context
from typing import NamedTuple

import numpy as np

from assocd.cli.terminal import printable, width
from assocd.core.arrays import Floats, Integers
from assocd.core.result import Result

_MOST_GRID_ROWS = 40
_MOST_LISTED = 5  # measurements for each track, in a list
_MOST_MEMBERS = 8  # tracks or measurements named for each cluster


class _Pairs(NamedTuple):
    tracks: Integers
    measurements: Integers
    probabilities: Floats


def render(result: Result, layout: str, columns: int) -> str:
    """Format a result. `layout` is that of the request's weights, and `columns` the width of the screen."""
    tracks = _names(result.track_ids, result.miss_probabilities.size, "t")
    measurements = _names(result.measurement_ids, result.clutter_probabilities.size, "z")
    pairs = _pairs(result, layout)
    small = len(tracks) <= _MOST_GRID_ROWS and len(measurements) <= columns // 4
    grid = _grid(result, pairs, tracks, measurements) if small else []
    fits = grid and max(map(width, grid)) <= columns
    parts = [grid] if fits else [_track_list(result, pairs, tracks, measurements), _clutter_list(result, measurements)]
    parts += [_hypotheses(result), _by_sensor(result, tracks), _posteriors(result, tracks)]
    parts += [_assignments(result, tracks, measurements, columns), _clusters(result, tracks, measurements)]
    parts.append(_align(list(_summary(result)), left=(0, 1)))
    if warning := accuracy_warning(result):
        parts.append(textwrap.wrap(warning, columns))
    return "\n\n".join("\n".join(part) for part in parts if part)


def accuracy_warning(result: Result) -> str | None:
    """A warning if the target was missed or, where there is no error estimate, if BP did not converge."""
    if result.error_estimate is not None and not result.target_met:
        short, hint = (
            ("time", "raise --time-limit-ms") if result.time_limit_reached else ("work", "give --target-error")
        )
        return (
            f"warning: target missed. The {short} ran out with an estimated error of {_bound(result.error_estimate)}; "
            f"{hint} to work for longer, or accept a larger one"
        )
    if result.converged or result.target_met:
        return None
    off = "" if result.deviation_bound is None else f" and may be {_bound(result.deviation_bound)} from its fixed point"
    hint = "--time-limit-ms" if result.time_limit_reached else "--max-iterations or --tolerance"
    return f"warning: not converged. BP stopped after {_count(result.iterations, 'iteration')}{off}; raise {hint}"


def _probability(value: float) -> str:
    """Format a probability. Only 0 and 1 themselves are shown as 0 and 1; others near them as 6.9e-08 or >0.9999."""
    if value in (0, 1):
        return str(int(value))
    if value < 0.001:
        return f"{value:.1e}"
    return ">0.9999" if value >= 0.99995 else f"{value:.4f}"


def _bound(value: float) -> str:
    """Format a bound to two digits, rounded up so that it still holds."""
    return f"{float(Context(2, ROUND_CEILING).create_decimal(repr(value))):.2g}"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _names(ids: list[str] | None, count: int, prefix: str) -> list[str]:
    return [f"{prefix}{index}" for index in range(count)] if ids is None else [printable(name) or '""' for name in ids]


def _pairs(result: Result, layout: str) -> _Pairs:
    """The pairs whose probability is above 0."""
    if result.edges is not None:
        kept = result.edges.probabilities > 0
        return _Pairs(result.edges.tracks[kept], result.edges.measurements[kept], result.edges.probabilities[kept])
    matrix = np.atleast_2d(result.marginals)
    if layout == "jpda_events":
        matrix = matrix[1:, 1:].T
    elif layout != "pairs":
        matrix = matrix[:, 1:] if layout == "miss_first" else matrix[:, :-1]
    tracks, measurements = np.nonzero(matrix)
    return _Pairs(tracks, measurements, matrix[tracks, measurements])


def _given(**columns: Floats | None) -> dict[str, list[str]]:
    return {name: list(map(_probability, values.tolist())) for name, values in columns.items() if values is not None}


def _align(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> list[str]:
    """Pad rows of cells into lines. Columns are right-aligned, except for those whose index is in `left`."""
    widths = [max(map(width, column)) for column in zip(*rows)]

    def pad(index: int, text: str) -> str:
        space = " " * (widths[index] - width(text))
        return text + space if index in left else space + text

    return ["  ".join(pad(*cell) for cell in enumerate(row)).rstrip() for row in rows]


def _grid(result: Result, pairs: _Pairs, tracks: list[str], measurements: list[str]) -> list[str]:
    cells = [["0"] * len(measurements) for _ in tracks]
    for track, measurement, probability in zip(*pairs):
        cells[track][measurement] = _probability(probability)
    beside = _given(miss=result.miss_probabilities, existence=result.existence_probabilities)
    rows = [["track", *measurements, *beside]]
    rows += [[name, *row, *own] for name, row, *own in zip(tracks, cells, *beside.values())]
    if measurements:
        below = _given(clutter=result.clutter_probabilities, birth=result.birth_probabilities)
        rows += [[name, *values, *[""] * len(beside)] for name, values in below.items()]
    return _align(rows)


def _track_list(result: Result, pairs: _Pairs, tracks: list[str], measurements: list[str]) -> list[str]:
    order = np.lexsort((pairs.measurements, -pairs.probabilities, pairs.tracks))
    starts = np.searchsorted(pairs.tracks[order], np.arange(len(tracks) + 1)).tolist()
    partners, probabilities = pairs.measurements[order].tolist(), pairs.probabilities[order].tolist()
    beside = _given(miss=result.miss_probabilities, existence=result.existence_probabilities)
    rows = [["track", *beside]]
    lists = ["measurements, likeliest first"]
    for name, start, end, *own in zip(tracks, starts, starts[1:], *beside.values()):
        cut = min(end, start + _MOST_LISTED)
        listed = [f"{measurements[partners[pair]]}: {_probability(probabilities[pair])}" for pair in range(start, cut)]
        if cut < end:
            listed.append(f"{end - cut:,} more: {_probability(sum(probabilities[cut:end]))}")
        rows.append([name, *own])
        lists.append(", ".join(listed) or "none")
    return [f"{row}  {listed}" for row, listed in zip(_align(rows), lists)] if tracks else []


def _clutter_list(result: Result, measurements: list[str]) -> list[str]:
    below = _given(clutter=result.clutter_probabilities, birth=result.birth_probabilities)
    rows = [row for row in zip(measurements, *below.values()) if row[1:] != ("1",)]
    lines = _align([("measurement", *below), *rows]) if rows else []
    if rest := len(measurements) - len(rows):
        lines.append(f"clutter is 1 for {_count(rest, 'other measurement' if rows else 'measurement')}")
    return lines


def _hypotheses(result: Result) -> list[str]:
    """Lines for the likeliest hypotheses, each with its index in the request."""
    if result.hypothesis_probabilities is None or not result.hypothesis_probabilities.size:
        return []
    probabilities = result.hypothesis_probabilities
    shown = np.sort(np.argsort(-probabilities, kind="stable")[:_MOST_GRID_ROWS])
    lines = _align(
        [("hypothesis", "probability"), *((str(index), _probability(probabilities[index])) for index in shown)]
    )
    rest = probabilities.size - shown.size
    return lines + [f"{rest:,} more are less likely; --json gives all"] * (rest > 0)


def _by_sensor(result: Result, tracks: list[str]) -> list[str]:
    if result.sensor_miss_probabilities is None or not result.sensor_miss_probabilities.size:
        return []
    rows = result.sensor_miss_probabilities.tolist()
    heading = ["missed by", *(f"sensor {index}" for index in range(len(rows[0])))]
    return _align([heading, *([name, *map(_probability, row)] for name, row in zip(tracks, rows))])


def _posteriors(result: Result, tracks: list[str]) -> list[str]:
    """Lines with the posterior of each track or, where tracks are mixtures, of each component."""
    columns = _given(weight=result.posterior_weights)
    names = [f"row {row}" for row in range(len(columns["weight"]))] if columns else tracks
    if result.posterior_means is not None and result.posterior_covariances is not None:
        deviations = np.sqrt(np.maximum(result.posterior_covariances.diagonal(axis1=1, axis2=2), 0))
        for axis, states in enumerate(zip(result.posterior_means.T.tolist(), deviations.T.tolist())):
            columns[f"axis {axis}"] = [f"{mean:.6g} (sd {deviation:.2g})" for mean, deviation in zip(*states)]
    return _align([("posterior", *columns), *zip(names, *columns.values())]) if columns and names else []


def _assignments(result: Result, tracks: list[str], measurements: list[str], columns: int) -> list[str]:
    lines = []
    for rank, event in enumerate(result.best_assignments or [], 1):
        chance = "" if event.probability is None else f", probability {_probability(event.probability)}"
        lines.append(f"assignment {rank}: log weight {event.log_weight:.6g}{chance}")
        line = " "
        sets = event.measurement_sets or [[index] * (index >= 0) for index in event.measurements.tolist()]
        picks = [-1] * len(tracks) if event.hypotheses is None else event.hypotheses.tolist()
        for track, held, pick in zip(tracks, sets, picks):
            entry = f" {track}: {' + '.join(measurements[index] for index in held) if held else 'miss'}"
            entry += f" (hypothesis {pick})," if pick >= 0 else ","
            if line.strip() and width(line + entry) > columns:
                lines.append(line)
                line = " "
            line += entry
        if tracks:
            lines.append(line.removesuffix(","))
    if result.best_assignments_proven is False:
        lines.append("better assignments may exist; raise --effort to search further")
    return lines


def _clusters(result: Result, tracks: list[str], measurements: list[str]) -> list[str]:
    def members(indices: Integers, names: list[str]) -> str:
        more = f" and {indices.size - _MOST_MEMBERS:,} more" if indices.size > _MOST_MEMBERS else ""
        return ", ".join(names[index] for index in indices[:_MOST_MEMBERS]) + more

    rows = [
        [
            str(number),
            printable(cluster.method),
            "none" if cluster.error_estimate is None else _bound(cluster.error_estimate),
            str(cluster.iterations),
            "none" if cluster.deviation_bound is None else _bound(cluster.deviation_bound),
            members(cluster.tracks, tracks),
            members(cluster.measurements, measurements),
        ]
        for number, cluster in enumerate(result.clusters or [], 1)
    ]
    heading = ["cluster", "method", "error", "iterations", "deviation", "tracks", "measurements"]
    return _align([heading, *rows], left=(0, 1, 5, 6)) if rows else []


def _summary(result: Result) -> Iterator[tuple[str, str]]:
    if result.error_estimate is not None:
        verdict = "exact" if result.exact else f"an estimate; target {'met' if result.target_met else 'missed'}"
        yield "error", f"{_bound(result.error_estimate)} ({verdict})"
    if result.time_limit_reached is not None:
        yield "time limit", "reached, so another run may differ" if result.time_limit_reached else "not reached"
    sizes = _count(result.miss_probabilities.size, "track"), _count(result.clutter_probabilities.size, "measurement")
    yield "size", ", ".join(sizes)
    yield "exact", "yes" if result.exact else "no"
    counts = [f"{count:,} {printable(method)}" for method, count in result.cluster_counts.items()]
    yield "clusters", ", ".join(counts) or "none"
    if result.iterations:
        yield "iterations", f"{result.iterations:,}, {'converged' if result.converged else 'not converged'}"
        if result.deviation_bound is not None:
            yield "deviation bound", f"{_bound(result.deviation_bound)} from BP's fixed point, not the exact answer"
    if not result.exact:
        known = result.error_bound
        yield "error bound", "none is known" if known is None else f"{_bound(known)} from the exact answer"
    if result.log_partition is not None:
        yield "log partition", f"{result.log_partition:.6g}{'' if result.exact else ' (an estimate)'}"
