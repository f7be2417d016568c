"""Call assocd through the generated Python client: python call.py URL KEY."""

import math
import sys

from assocd_client import AuthenticatedClient
from assocd_client.api.assocd import info, solve, solve_batch, update_tracks
from assocd_client.models import (
    Batch,
    ErrorDocument,
    Gaussian,
    Hypotheses,
    Multisensor,
    MultisensorFusion,
    MultisensorPosterior,
    Problem,
    ProblemMethod,
    ProblemScale,
    Scan,
    Sensor,
    SensorModel,
    TrackingModel,
    TracksRequest,
)
from assocd_client.types import UNSET


def check(what: str, passed: bool) -> None:
    if not passed:
        sys.exit(f"wrong: {what}")
    print(f"ok: {what}")


def near(found: float, expected: float) -> bool:
    return math.isclose(found, expected, rel_tol=1e-12)


url, key = sys.argv[1:]
client = AuthenticatedClient(url, token=key)

# The seven joint events weigh 1, 4, 1, 2, 3, 4 * 3 and 1 * 2, which is 25 in all.
dense = Problem(weights=[[4, 1], [2, 3]], method=ProblemMethod.EXACT, best_assignments=1)
answer = solve.sync(client=client, body=dense)
check("dense", answer.exact and near(answer.marginals[0][1], 3 / 25) and near(answer.marginals[1][0], 4 / 25))
check("best assignment", answer.best_assignments[0].measurements == [0, 1])

scene = Gaussian(
    means=[[0, 0]],
    covariances=[[[4, 0], [0, 1]]],
    measurements=[[2, 1]],
    detection_probability=0.9,
    clutter_density=0.01,
    gate_probability=1,
)
pair = 0.9 * math.exp(-1) / (4 * math.pi)
answer = solve.sync(client=client, body=Problem(gaussian=scene))
check("Gaussian", near(answer.edges.probabilities[0], pair / (pair + 0.1 * 0.01)))

# The last hypothesis shares a measurement with each of the others, so the events weigh 1, 6, 2 and 3.
sets = Hypotheses(tracks=[0, 0, 1], measurements=[[0, 2], [1], [0, 1]], weights=[6, 2, 3])
answer = solve.sync(
    client=client, body=Problem(hypotheses=sets, miss_weights=[1, 1], measurement_count=3, best_assignments=1)
)
check("hypotheses", near(answer.hypothesis_probabilities[2], 3 / 12))
check("best sets", answer.best_assignments[0].measurement_sets == [[0, 2], []] and answer.best_assignments_proven)

# The innovation's variance is 3 + 1, and the gain 3 / 4.
sensor = Sensor(
    measurements=[[2]],
    measurement_matrix=[[1]],
    noise_covariance=[[1]],
    detection_probability=0.9,
    clutter_density=0.01,
    gate_probability=1,
)
seen = 0.9 * math.exp(-0.5) / math.sqrt(8 * math.pi)
fusion = Multisensor(means=[[0]], covariances=[[[3]]], sensors=[sensor])
answer = solve.sync(client=client, body=Problem(multisensor=fusion))
check("multisensor", near(answer.posterior_means[0][0], 1.5 * seen / (seen + 0.1 * 0.01)))
fusion.sensors, fusion.fusion, fusion.posterior = [sensor] * 2, MultisensorFusion.SEQUENTIAL, MultisensorPosterior.SET
answer = solve.sync(client=client, body=Problem(multisensor=fusion, method=ProblemMethod.BP))
check("sequential", not answer.exact and near(answer.sensor_miss_probabilities[0][0], 0.001 / (seen + 0.001)))

answer = solve.sync(client=client, body=Problem(weights=[[1e-60]]))
check("a weight of 1e-60", near(answer.marginals[0][0], 1e-60))

answer = solve.sync(client=client, body=Problem(weights=[[math.log(3), -1e300]], scale=ProblemScale.LOG))
check("log scale", near(answer.marginals[0][0], 0.75) and answer.marginals[0][1] == 0)

# The target is at (10 + time, 20). Its second scan confirms it, the third misses it, and the last has clutter.
radar = SensorModel(noise=[0.1], false_alarms=2)
model = TrackingModel(region=[[0, 100], [0, 50]], speed=[2], velocity_walk=[0.2], lifetime=100, sensors=[radar])
scans, matches, state = [[[10, 20]], [[11, 20]], [], [[70, 5], [13, 20]]], [[], [0], [-1], [1]], UNSET
for time, detections in enumerate(scans):
    answer = update_tracks.sync(client=client, body=TracksRequest(model, [Scan(detections, time)], state))
    (tracks,), state = answer.results, answer.state
    is_near = time == 0 or math.dist(tracks.positions[0], [10 + time, 20]) < 0.1
    check("tracks", tracks.ids == ([1] if time else []) and tracks.matches == matches[time] and is_near)

negative = Problem(weights=[[1, -1]])
error = solve.sync(client=client, body=negative)
check("error", isinstance(error, ErrorDocument) and error.status == 422 and error.errors[0].pointer == "/weights/0/1")

empty, refused = solve_batch.sync(client=client, body=Batch([Problem(weights=[[]]), negative])).results
check("batch", empty.result.miss_probabilities == [1] and refused.error.code == "invalid_problem")

check("info", info.sync(client=client).limits.max_operations == 20_000_000_000)
check("wrong key", info.sync(client=AuthenticatedClient(url, token="wrong")).code == "unauthorized")
