"""Read `hypotheses`, which gives each track weighted sets of measurements."""

import numpy as np

from assocd.core.arrays import Floats, Integers
from assocd.core.budget import Budget
from assocd.core.errors import InvalidProblemError
from assocd.core.problem import MEMBERS_A_HYPOTHESIS, HypothesisProblem
from assocd.core.result import Result
from assocd.graph.groups import owners_of
from assocd.inputs.arguments import HYPOTHESES, present
from assocd.inputs.edges import as_indices, check_in_step, find_repeat, read_in_step
from assocd.inputs.fusion_shapes import flatten_sets
from assocd.inputs.numbers import read_array, refuse_where
from assocd.inputs.reading import MEASUREMENT, TRACK, Fields, Reading, claim_count
from assocd.inputs.weights import drop_vanishing, read_own_weights, read_scale, read_weights

_SETS, _SENSORS = "/hypotheses/measurements", "/hypotheses/measurement_sensors"


def read_hypotheses(fields: Fields, budget: Budget) -> Reading:
    """Read the hypotheses with log weights. `miss_weights` appends an empty one for each track, after those given."""
    part, scale = present(fields["hypotheses"], HYPOTHESES.fields, "/hypotheses"), read_scale(fields)
    sensors = _read_sensors(part)
    n = claim_count(fields, TRACK, None, "hypotheses", budget)
    m = claim_count(fields, MEASUREMENT, None if sensors is None else sensors.size, _SENSORS[1:], budget)
    weights = read_weights(part.get("weights", ()), scale, "/hypotheses/weights")
    count = weights.size
    tracks = read_in_step(part, "/hypotheses", TRACK, n, count)
    if type(sets := part.get("measurements", ())) is np.ndarray and sets.ndim == 2:
        budget.occupy("max_body_values", len(sets))  # a typed array with no columns can state any number of rows
    sizes, numbers = flatten_sets(sets, count, budget.spend)
    check_in_step(sizes.size, count, "/hypotheses", _SETS)
    budget.claim("max_hypotheses", max(count, numbers.size // MEMBERS_A_HYPOTHESIS), "hypotheses")
    members = _read_members(numbers, sizes, m)

    if TRACK.weights in fields:
        weights = np.concatenate([weights, read_own_weights(fields, TRACK, n, scale)])
        tracks, sizes = np.concatenate([tracks, np.arange(n)]), np.concatenate([sizes, np.zeros(n, np.int64)])
    clutter = read_own_weights(fields, MEASUREMENT, m, scale)
    with np.errstate(divide="ignore"):
        logs = drop_vanishing((weights, clutter), n + m, scale) if scale.log else (np.log(weights), np.log(clutter))
    sensor_count = 0 if sensors is None else int(sensors.max(initial=-1)) + 1
    claim_sensor_cells(n, sensor_count, _SENSORS[1:], budget)

    def finish(probabilities: Floats, result: Result) -> None:
        result.hypothesis_probabilities = probabilities[:count]

    starts = np.concatenate([[0], np.cumsum(sizes)])
    problem = HypothesisProblem(tracks, starts, members, logs[0], logs[1], n, sensors, sensor_count, count)
    return Reading(problem, finish)


def claim_sensor_cells(tracks: int, sensors: int, field: str, budget: Budget) -> None:
    """Count the entries of `sensor_miss_probabilities`, one for each track and sensor, against the limits."""
    budget.claim("max_assignment_entries", max(tracks, 1) * sensors, field)


def _read_sensors(part: Fields) -> Integers | None:
    if "measurement_sensors" not in part:
        return None
    numbers = read_array(part["measurement_sensors"], 1, _SENSORS)
    legal = (numbers >= 0) & (numbers < 2**31) & (numbers == np.floor(numbers))
    refuse_where(~legal, numbers, _SENSORS, "is not a sensor's number; count sensors or scans from 0")
    return numbers.astype(np.int64)


def _read_members(numbers: Floats, sizes: Integers, m: int) -> Integers:
    """Check the flattened measurements of sets with these `sizes`: each is below m, and none is twice in a set."""
    owners = owners_of(sizes)
    try:
        members = as_indices(numbers, MEASUREMENT, m, _SETS)
    except InvalidProblemError as error:
        pointer, message = error.errors[0]
        position = int(pointer.rpartition("/")[2])
        hint = "; leave a miss out of its set" if numbers[position] == -1 else ""
        owner = owners[position]
        raise InvalidProblemError.at(f"{_SETS}/{owner}/{position - sizes[:owner].sum()}", message + hint) from None
    repeat, _ = find_repeat(owners, members, sizes.size, m, np.empty(members.size, np.int32))
    if repeat >= 0:
        raise InvalidProblemError.at(f"{_SETS}/{owners[repeat]}", f"holds measurement {members[repeat]} twice")
    return members
