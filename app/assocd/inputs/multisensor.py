"""`multisensor`: states and sensor models, from which the hypotheses and the fused posteriors are worked out."""

import math

import numpy as np

from assocd.core.arrays import Floats
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.problem import HypothesisProblem
from assocd.core.result import Result
from assocd.graph.groups import log_sums, owners_of, sums
from assocd.inputs.branches import Branches, Scan
from assocd.inputs.covariances import read_covariances
from assocd.inputs.fusion_shapes import shape_multisensor
from assocd.inputs.hypotheses import claim_sensor_cells
from assocd.inputs.quantities import finite, one_or_each, read_each, read_gate, shaped
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, Reading, claim_count, refuse_fields
from assocd.inputs.shapes import Shape
from assocd.inputs.weights import read_scale
from assocd.kernels.wide import MAX_LOG

_WELL_SEEN = 0.02  # an existence probability


def read_multisensor(fields: Fields, budget: Budget) -> Reading:
    refuse_fields(fields, (TRACK.weights, MEASUREMENT.weights), "multisensor already gives these")
    if read_scale(fields).log:
        raise InvalidProblemError.at("/scale", "multisensor takes plain probabilities and densities; leave scale out")
    scene = shape_multisensor(fields["multisensor"], budget)
    n, size = scene["means"].shape
    claim_count(fields, TRACK, n, "multisensor/means", budget)
    claim_sensor_cells(n, len(scene["sensors"]), "multisensor/sensors", budget)
    counts = [len(sensor["measurements"]) for sensor in scene["sensors"]]
    claim_count(fields, MEASUREMENT, sum(counts), "multisensor/sensors", budget)
    spreads = _sized(scene, "/multisensor", "covariances", (n, size, size))
    spreads = read_covariances(spreads, "/multisensor/covariances", budget, singular_allowed=True)
    has_existence = "existence_probabilities" in scene
    existence = read_each(scene, "/multisensor", "existence_probabilities", n, 1) if has_existence else np.ones(n)
    scans = [_read_scan(each, f"/multisensor/sensors/{k}", n, size, budget) for k, each in enumerate(scene["sensors"])]

    with np.errstate(all="ignore"):
        branches = Branches(finite(scene["means"], "/multisensor/means"), spreads, np.log(existence), budget)
        for scan in scans if n else ():
            branches.grow(scan)
        # That a track does not exist is one more empty hypothesis.
        doubtful = np.flatnonzero(existence < 1)
        logs = np.concatenate([branches.logs, np.log1p(-existence[doubtful])])
        clutter = np.log(np.concatenate([np.empty(0), *(scan.clutter for scan in scans)]))
    logs[logs < -MAX_LOG] = -math.inf
    budget.claim("max_hypotheses", branches.logs.size, "multisensor")
    sizes, members = branches.sets()
    starts = np.cumsum(np.concatenate([[0], sizes, np.zeros_like(doubtful)]))

    def finish(probabilities: Floats, result: Result) -> None:
        shares = probabilities[: sizes.size]
        with np.errstate(all="ignore"):
            steadied = shares if result.exact else _steady(shares, problem, result)
            result.posterior_means, result.posterior_covariances = mixed = branches.mix(steadied)
        if not all(np.isfinite(each).all() for each in mixed):
            raise InvalidProblemError.at("/multisensor", "its posteriors overflow; rescale the units")
        if has_existence:
            result.existence_probabilities = np.minimum(sums(branches.tracks, shares, n), 1.0)

    tracks, sensors = np.concatenate([branches.tracks, doubtful]), np.arange(len(scans)).repeat(counts)
    problem = HypothesisProblem(tracks, starts, members, logs, clutter, n, sensors, len(scans), None)
    return Reading(problem, finish)


def _steady(shares: Floats, problem: HypothesisProblem, result: Result) -> Floats:
    """A sample seldom or never sees a very doubtful track exist, so says little of where it would be.

    Its branches are topped up in proportion to their weights times the chance that their measurements are free.
    """
    n, tracks, logs = problem.track_count, problem.tracks[: shares.size], problem.weights[: shares.size]
    lacking = np.maximum(_WELL_SEEN - sums(tracks, shares, n), 0)
    if not lacking.any():
        return shares
    lacking *= sums(tracks, (shares == 0) & (logs > -math.inf), n) > 0
    free = np.where(
        result.clutter_probabilities > 0, np.log(result.clutter_probabilities) - problem.clutter_weights, -math.inf
    )
    logs = logs + sums(owners_of(np.diff(problem.starts)), free[problem.members], shares.size)
    guesses = np.nan_to_num(np.exp(logs - log_sums(tracks, logs, n)[tracks]))
    return np.asarray(shares + lacking[tracks] * guesses)


def _read_scan(sensor: Fields, within: str, n: int, size: int, budget: Budget) -> Scan:
    m, d = len(sensor["measurements"]), len(sensor["noise_covariance"])
    budget.spend(200_000)

    def covariance(name: str, length: int) -> Floats:
        pointer = f"{within}/{name}"
        try:
            matrices = _sized(sensor, within, name, (length, length))[None]
            return np.asarray(read_covariances(matrices, pointer, budget, singular_allowed=True)[0])
        except InvalidProblemError as error:
            if error.errors[0].pointer != f"{pointer}/0":
                raise
            raise InvalidProblemError.at(pointer, error.errors[0].message) from None

    linearised = [name for name in ("predicted_measurements", "jacobians") if name in sensor]
    if n and len(linearised) != (0 if "measurement_matrix" in sensor else 2):
        raise InvalidProblemError.at(
            f"{within}/measurement_matrix", "give either this, or both predicted_measurements and jacobians"
        )
    jacobians, predicted, transition, process_noise = np.empty((0, d, size)), None, None, None
    if n and linearised:
        jacobians = _sized(sensor, within, "jacobians", (n, d, size))
        predicted = _sized(sensor, within, "predicted_measurements", (n, d))
    elif n:
        jacobians = np.broadcast_to(_sized(sensor, within, "measurement_matrix", (d, size)), (n, d, size))
    if n and "transition_matrix" in sensor:
        transition = _sized(sensor, within, "transition_matrix", (size, size))
    if n and "process_noise" in sensor:
        process_noise = covariance("process_noise", size)
    return Scan(
        within,
        _sized(sensor, within, "measurements", (m, d)),
        covariance("noise_covariance", d),
        jacobians,
        predicted,
        transition,
        process_noise,
        one_or_each(sensor, within, "detection_probability", "detection_probabilities", n, 1, required=True),
        one_or_each(sensor, within, "clutter_density", "clutter_densities", m, math.inf, required=True),
        read_gate(sensor, within),
        read_each(sensor, within, "periods", d, math.inf) if "periods" in sensor else np.zeros(d),
    )


def _sized(part: Fields, within: str, name: str, shape: Shape) -> Floats:
    pointer, array = f"{within}/{name}", part[name]
    if (name.endswith(("matrix", "noise")) and array.shape != shape) or (
        array.size and array.shape[1:] != shape[1:] and name == "measurements"
    ):
        found, wanted = (" x ".join(map(str, each)) for each in (array.shape, shape))
        raise InvalidProblemError.at(pointer, f"is {found}, but must be {wanted} to fit the states and the noise")
    return shaped(finite(array, pointer), pointer, shape)
