"""From a `multisensor` scene to a result: jointly, or one sensor after the other, and then the posteriors."""

import math
from collections import Counter

import numpy as np

from assocd.core import time_shares
from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget, Cost
from assocd.core.errors import Fault, InfeasibleError, InvalidProblemError
from assocd.core.options import Options
from assocd.core.problem import HypothesisProblem, Problem
from assocd.core.result import EdgeProbabilities, Result
from assocd.core.scene import Scene, SensorScan
from assocd.graph.gating import weigh_misses
from assocd.graph.groups import log_sums, members_of, owners_of, sums
from assocd.inputs.edges import finish_edges
from assocd.kernels.finite import all_finite
from assocd.pipeline.hypotheses import check_options, solve_hypotheses
from assocd.pipeline.last_check import check_finite
from assocd.pipeline.pairs import solve_pairs
from assocd.solvers.filtering.branches import Branches
from assocd.solvers.posteriors.mixtures import Mixtures, Posteriors, match_moments, nearest_angles
from assocd.solvers.posteriors.modes import Modes
from assocd.solvers.posteriors.set_fit import Rules, fit_set

_WELL_SEEN = 0.02  # the existence probability from which a sample is taken to show where a track is
_FEWER = 'raise it, send a smaller problem, or use fusion: "sequential"'
_AN_EVENT = Cost(0, 100)  # of listing one event's measurement sets, by the number of tracks


def fuse(scene: Scene, options: Options, budget: Budget) -> Result:
    """Associate a checked scene, and return the result with its tracks' posteriors."""
    in_turn = len(scene.scans) == 1 or (scene.fusion == "sequential" and len(scene.scans) > 1)
    result, tracks = (_in_turn if in_turn else _jointly)(scene, options, budget)
    result.posterior_means, result.posterior_covariances = tracks.means, tracks.covariances
    result.posterior_weights = tracks.weights
    if scene.has_existence:
        result.existence_probabilities = tracks.existences
    if (shares := _birth_shares(scene.scans)) is not None:
        result.birth_probabilities = result.clutter_probabilities * shares
    assert result.edges is not None
    check_finite(result, result.edges.probabilities)
    return result


def _jointly(scene: Scene, options: Options, budget: Budget) -> tuple[Result, Posteriors]:
    if scene.scans:
        check_options(options, "several sensors jointly", ', or give multisensor fusion: "sequential"')
    with budget.deadline.required("growing the hypotheses", _FEWER, then=0.5):
        branches, problem = joint_problem(scene, budget)
        _keep_time_for_moments(branches, budget)
    with budget.deadline.portion(time_shares.JOINT_FUSION_BEFORE_FIT if scene.posterior == "set" else 1):
        probabilities, result = solve_hypotheses(problem, options.with_detection(scene.existences), budget)
    shares = branches.share_out(probabilities[: branches.hypotheses[0].size])
    return result, _posteriors(scene, branches, shares, problem.clutter_weights, result, budget)


def joint_problem(scene: Scene, budget: Budget) -> tuple[Branches, HypothesisProblem]:
    """Grow each track's branches through all the sensors, and return them with the problem of hypotheses they pose.

    The problem lists the branches' hypotheses first, and then an empty one for each track that may not exist.
    """
    branches = Branches(scene, budget)
    for scan in scene.scans:
        branches.grow(scan)
    budget.claim("max_hypotheses", branches.gaussians.logs.size, "multisensor")
    (tracks, logs), (sizes, members) = branches.hypotheses, branches.measurement_sets()
    # That a track does not exist is one more empty hypothesis.
    may_be_absent = np.flatnonzero(scene.existences < 1)
    return branches, HypothesisProblem(
        np.concatenate([tracks, may_be_absent]),
        np.cumsum(np.concatenate([[0], sizes, np.zeros_like(may_be_absent)])),
        members,
        np.concatenate([logs, np.log1p(-scene.existences[may_be_absent])]),
        np.concatenate([np.empty(0), *(scan.detection.log_clutter for scan in scene.scans)]),
        scene.existences.size,
        np.arange(len(scene.scans)).repeat([len(scan.points) for scan in scene.scans]),
        len(scene.scans),
        None,
    )


def _keep_time_for_moments(branches: Branches, budget: Budget) -> None:
    """Reserve time for the posteriors. The answer needs them, and with a large state they outlast association."""
    count, size = branches.gaussians.means.shape
    budget.check(operations := count * size * size)
    budget.deadline.reserve(operations)


def _birth_shares(scans: list[SensorScan]) -> Floats | None:
    """The fraction of each measurement's clutter weight that is due to new targets; None if no sensor has births."""
    given = [scan.detection.birth_shares for scan in scans]
    if len(given) == 1 or all(each is None for each in given):
        return given[0] if given else None
    return np.concatenate([np.zeros(len(scan.points)) if each is None else each for scan, each in zip(scans, given)])


def _in_turn(scene: Scene, options: Options, budget: Budget) -> tuple[Result, Posteriors]:
    """Take the sensors one at a time, with the posteriors after each as the priors of the next."""
    if options.best_assignments and len(scene.scans) > 1:
        raise InvalidProblemError.at(
            "/best_assignments", 'sequential fusion has no joint events; leave this out, or use fusion: "joint"'
        )
    branches, steps = Branches(scene, budget), list[Result]()
    while True:
        scan = scene.scans[len(steps)]
        left = len(scene.scans) - len(steps)
        with budget.deadline.portion(1 / left):
            with budget.deadline.required("filtering these sensors", then=0.5):
                seen = branches.grow(scan)
                _keep_time_for_moments(branches, budget)
            with budget.deadline.portion(time_shares.ONE_SENSOR_BEFORE_FIT if scene.posterior == "set" else 1):
                shares, result = _associate(branches, scan, seen, options, budget)
            tracks = _posteriors(scene, branches, shares, scan.detection.log_clutter, result, budget)
        steps.append(result)
        if len(steps) == len(scene.scans):
            return result if len(steps) == 1 else _join(steps), tracks
        branches.restart(tracks, shares)


def _associate(
    branches: Branches, scan: SensorScan, seen: Integers, options: Options, budget: Budget
) -> tuple[Floats, Result]:
    """Associate one sensor, whose hypotheses are just pairs. Returns each branch's probability, and the result.

    `branches.hypotheses` lists the misses and then the pairs. `seen` holds the measurement of each of those pairs.
    """
    (tracks, logs), detection = branches.hypotheses, scan.detection
    budget.claim("max_hypotheses", branches.gaussians.logs.size, "multisensor")
    first = logs.size - seen.size
    log_miss, still_there = weigh_misses(branches.existences, detection.expected, detection.gate_probability)
    problem = Problem(tracks[first:], seen, logs[first:], log_miss, detection.log_clutter, True)
    try:
        own = options.with_detection(branches.existences * detection.probabilities)
        pairs, result = solve_pairs(problem, own, budget)
    except InfeasibleError as error:
        faults = [Fault(scan.pointer, fault.message) for fault in error.errors]
        raise InfeasibleError(f"{scan.pointer}, counting its own measurements: {error.detail}", faults) from None
    finish_edges(problem, pairs, result)
    result.sensor_miss_probabilities = result.miss_probabilities[:, None].copy()
    for event in result.best_assignments or ():
        budget.pay(_AN_EVENT, log_miss.size)
        event.measurement_sets = [[each] if each >= 0 else [] for each in event.measurements.tolist()]
        result.best_assignments_proven = True
    misses = (result.miss_probabilities * still_there)[tracks[:first]]
    return branches.share_out(np.concatenate([misses, pairs])), result


def _join(steps: list[Result]) -> Result:
    """Join the results of sequential fusion, one for each sensor.

    The result has no error estimate or bound, since its distance from the joint answer is not known.
    """
    firsts = np.cumsum([0, *(step.clutter_probabilities.size for step in steps)]).tolist()
    edges, clusters, counts = [], [], Counter[str]()
    for step, first in zip(steps, firsts):
        assert step.edges is not None
        edges.append((step.edges.tracks, step.edges.measurements + first, step.edges.probabilities))
        counts.update(step.cluster_counts)
        for cluster in step.clusters or ():
            cluster.measurements = cluster.measurements + first
            clusters.append(cluster)
    tracks, measurements, probabilities = map(np.concatenate, zip(*edges))
    misses = np.column_stack([step.miss_probabilities for step in steps])
    order, _ = members_of(tracks, len(misses))
    deviations = [step.deviation_bound for step in steps if step.deviation_bound is not None]
    return Result(
        edges=EdgeProbabilities(tracks[order], measurements[order], probabilities[order]),
        miss_probabilities=misses.prod(axis=1),
        sensor_miss_probabilities=misses,
        clutter_probabilities=np.concatenate([step.clutter_probabilities for step in steps]),
        exact=False,
        iterations=max(step.iterations for step in steps),
        converged=all(step.converged for step in steps),
        deviation_bound=max(deviations) if len(deviations) == len(steps) else None,
        cluster_counts=dict(counts),
        clusters=None if steps[0].clusters is None else sorted(clusters, key=lambda each: each.tracks[0]),
    )


def _posteriors(
    scene: Scene, branches: Branches, shares: Floats, log_clutter: Floats, result: Result, budget: Budget
) -> Posteriors:
    """The tracks after the sensors so far. `shares` are the probabilities of the branches."""
    gaussians, components, periods = branches.gaussians, branches.components, scene.periods
    n, owners, existences = scene.existences.size, branches.tracks, branches.existences
    if scene.has_existence:
        existences = np.where(existences < 1, np.minimum(sums(owners, shares, n), 1.0), 1.0)
    weights = shares if result.exact else _steady(shares, existences, branches, log_clutter, result)
    mixtures = Mixtures(gaussians.tracks, weights, gaussians.means, gaussians.spreads, gaussians.covariances)
    means, covariances = match_moments(mixtures, branches.prior_means, branches.prior_covariances, periods, budget)
    if not (all_finite(means.ravel()) and all_finite(covariances.ravel())):
        raise InvalidProblemError.at("/multisensor", "its posteriors overflow; rescale the units")
    by_row = None if components is None else components.reweighed(sums(gaussians.tracks, weights, len(means)))
    tracks = Posteriors(existences, means, covariances, by_row)
    if scene.posterior == "set":
        if weights is not shares:
            totals = sums(owners, weights, n)
            mixtures = mixtures._replace(weights=weights * (existences / np.where(totals > 0, totals, 1))[owners])
        modes = Modes(components, branches.merged, periods) if components and branches.merged else None
        rules = Rules(scene.classes, periods, scene.least_rivalry, modes)
        assert result.edges is not None
        with budget.deadline.attempt():
            tracks = fit_set(tracks, mixtures, branches.missed, result.edges, rules, budget)
    return tracks._replace(means=nearest_angles(tracks.means, branches.origins, periods)) if periods.size else tracks


def _steady(shares: Floats, existences: Floats, branches: Branches, log_clutter: Floats, result: Result) -> Floats:
    """Return the branches' probabilities `shares`, topped up for tracks whose existence is below `_WELL_SEEN`.

    A sample seldom or never sees such a track exist, so it says little of where the track would be. If any of the
    track's possible branches has probability 0, the shortfall from `_WELL_SEEN` is spread over all of them, in
    proportion to their weights times the chance that their measurements are free.
    """
    n, tracks, logs = existences.size, branches.tracks, branches.gaussians.logs
    unvisited = tracks[(shares == 0) & (logs > -math.inf)]
    lacking = np.zeros(n)
    lacking[unvisited] = np.maximum(_WELL_SEEN - existences[unvisited], 0)
    if not lacking.any():
        return shares
    sizes, members = branches.measurement_sets()
    with np.errstate(all="ignore"):
        free = np.where(result.clutter_probabilities > 0, np.log(result.clutter_probabilities) - log_clutter, -math.inf)
        chances = sums(owners_of(sizes), free[members], sizes.size)
        logs = logs + (chances if branches.merged is None else chances[branches.merged.groups])
        guesses = np.nan_to_num(np.exp(logs - log_sums(tracks, logs, n)[tracks]))
    return np.asarray(shares + lacking[tracks] * guesses)
