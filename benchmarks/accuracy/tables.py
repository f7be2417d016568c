"""The rows of the report."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import assocd
from assocd.core.arrays import Floats
from benchmarks import crowds, scenes
from benchmarks.accuracy.kinds import ROUNDING, Case, Kind, check_answer, largest_error
from benchmarks.report import Rows
from benchmarks.speed.measure import duration, in_turn, timed

_MOST_DROPPED = 1e-4  # the most that dropping negligible pairs may move a probability
Found = dict[Kind, list[Case]]


class Run(NamedTuple):
    """By scene."""

    errors: Floats
    means: Floats
    estimates: Floats
    met: Floats
    seconds: Floats

    @property
    def time(self) -> str:
        return duration(float(np.median(self.seconds)))

    @property
    def covered(self) -> str:
        return str(np.sum(self.errors <= self.estimates + 1e-12))


def run(cases: list[Case], **options: Any) -> Run:
    rows = []
    for fields, truth in cases:
        seconds, result = timed(partial(assocd.solve, **fields, **options), 0.01)
        error, mean = largest_error(result, truth), scenes.paper_error(result, truth)
        check_answer(result, truth, error)
        rows.append([error, mean, result.error_estimate or 0, result.target_met or 0, seconds])
    return Run(*np.array(rows, np.float64).T)


def _name(kind: Kind) -> str:
    return kind.name + " †" * (not kind.tuned)


def default(found: Found, _count: int) -> Rows:
    yield [
        *("kind", "largest, `bp`", "largest, patches", "largest, default", "mean, patches", "mean, default"),
        *("time, patches", "time, default", "slowest, default"),
    ]
    for kind, cases in found.items():
        bp, patches, ours = run(cases, method="bp"), run(cases, target_error=1), run(cases)
        yield [
            _name(kind),
            *(f"{each.errors.max():.3f}" for each in (bp, patches, ours)),
            *(f"{each.means.mean():.4f}" for each in (patches, ours)),
            *(patches.time, ours.time, duration(ours.seconds.max())),
        ]


def targets(found: Found, count: int) -> Rows:
    covered = (f"covered, {target}" for target in ("target 1", "default", "0.02", "0.005"))
    yield [f"kind, {count} scenes", *covered, *(f"{figure}, 0.005" for figure in ("met", "largest", "time", "slowest"))]
    for kind, cases in found.items():
        runs = [run(cases, target_error=target) for target in (1, None, 0.02, 0.005)]
        fine = runs[-1]
        yield [
            *(_name(kind), *(each.covered for each in runs), f"{fine.met.sum():.0f}"),
            *(f"{fine.errors.max():.4f}", fine.time, duration(fine.seconds.max())),
        ]


def large(_found: Found, count: int) -> Rows:
    """No exact answer is to be had, so the reference is a sample from another seed, to a third of the target."""
    cases = []
    for seed in range(max(count // 5, 1)):
        weights = scenes.grid(32, 32, seed, scenes.CLEAN).dense()
        limits = assocd.Limits(max_operations=10**11)
        cases.append(
            Case(
                {"weights": weights}, assocd.solve(weights, method="sample", target_error=0.007, seed=1, limits=limits)
            )
        )
    yield [f"clean 32 x 32, {len(cases)} scenes", "largest error", "largest estimate", "met", "covered", "time"]
    for name, target in (("patches", 1), ("default", None), ("`target_error` 0.02", 0.02)):
        ours = run(cases, target_error=target)
        met = f"{ours.met.sum():.0f}"
        yield [name, f"{ours.errors.max():.3f}", f"{ours.estimates.max():.3f}", met, ours.covered, ours.time]


def ungated(_found: Found, count: int) -> Rows:
    """The reference is `exact` on a gate so wide that what lies outside it cannot show."""

    def cloud(detection: float, gate: float, seed: int, floor: float = 0.0) -> crowds.Fields:
        fields = crowds.cloud(np.random.default_rng(seed), 100, 55, 2, detection, gate=gate)
        return fields | {"weights": np.maximum(fields["weights"], floor)}

    def stand_ins(forbidden: float, seed: int) -> crowds.Fields:
        fields = crowds.stand_ins(50, forbidden)
        return fields | {"weights": fields["weights"] + np.random.default_rng(seed).normal(size=(100, 100))}

    _Make = Callable[[int], crowds.Fields]
    kinds: list[tuple[str, _Make, _Make, _Make]] = [
        ("-1e5 for forbidden", partial(stand_ins, -1e5), partial(stand_ins, -math.inf), partial(stand_ins, -math.inf))
    ]
    for detection, name in ((0.95, ""), (1, ", all assigned")):
        gated = partial(cloud, detection, 20)
        kinds.append(("floor of 1e-30" + name, partial(gated, floor=1e-30), gated, gated))
        kinds.append(("no gate" + name, partial(cloud, detection, math.inf), gated, partial(cloud, detection, 60)))
    roomy = assocd.Limits(max_table_bytes=8 << 30)
    yield ["100 tracks", "exact", "largest error", "largest bound", "largest estimate", "time", "against gated"]
    for name, make, make_gated, make_wide in kinds:
        rows = []
        for seed in range(count):
            given, plain = partial(assocd.solve, **make(seed)), partial(assocd.solve, **make_gated(seed))
            result = given()
            error = largest_error(result, assocd.solve(**make_wide(seed), method="exact", effort=10, limits=roomy))
            bound = 1 if result.error_bound is None else result.error_bound
            allowed = np.clip(bound, ROUNDING, _MOST_DROPPED)
            if not error <= allowed:
                raise RuntimeError(f"{name}, seed {seed}: {error:.1e} from the exact answer, beyond {allowed:.1e}")
            rows.append(
                [result.exact, error, bound, result.error_estimate, *in_turn(given, plain, rounds=3, seconds=0.005)]
            )
        exact, errors, bounds, estimates, ours, theirs = np.array(rows, np.float64).T
        ratio = float(np.median(ours / theirs))
        yield [
            *(name, f"{exact.sum():.0f} of {count}"),
            f"{errors.max():.0e}",
            *("none" if bounds.max() == 1 else f"{bounds.max():.0e}", f"{estimates.max():.0e}"),
            *(duration(float(np.median(ours))), f"{ratio:.1f} times"),
        ]
