// Call assocd through the generated TypeScript client: node out/call.js URL KEY.

import { AssocdApi, Configuration, ErrorDocument, ErrorDocumentFromJSON, Problem, ResponseError } from "./client";

declare const process: { argv: string[] };

function check(what: string, passed: boolean): void {
  if (!passed) throw new Error(`wrong: ${what}`);
  console.log(`ok: ${what}`);
}

function near(found: number, expected: number): boolean {
  return Math.abs(found / expected - 1) < 1e-12;
}

async function refusal(call: Promise<unknown>): Promise<ErrorDocument> {
  try {
    await call;
  } catch (error) {
    if (error instanceof ResponseError) return ErrorDocumentFromJSON(await error.response.json());
    throw error;
  }
  throw new Error("wrong: the call was not refused");
}

async function main(basePath: string, accessToken: string): Promise<void> {
  const api = new AssocdApi(new Configuration({ basePath, accessToken }));

  // The seven joint events weigh 1, 4, 1, 2, 3, 4 * 3 and 1 * 2, which is 25 in all.
  let answer = await api.solve({ problem: { weights: [[4, 1], [2, 3]], method: "exact", bestAssignments: 1 } });
  check("dense", answer.exact && near(answer.marginals![0][1], 3 / 25) && near(answer.marginals![1][0], 4 / 25));
  check("best assignment", answer.bestAssignments![0].measurements.join() === "0,1");

  const gaussian = {
    means: [[0, 0]],
    covariances: [[[4, 0], [0, 1]]],
    measurements: [[2, 1]],
    detectionProbability: 0.9,
    clutterDensity: 0.01,
    gateProbability: 1,
  };
  const pair = (0.9 * Math.exp(-1)) / (4 * Math.PI);
  answer = await api.solve({ problem: { gaussian } });
  check("Gaussian", near(answer.edges!.probabilities[0], pair / (pair + 0.1 * 0.01)));

  // The last hypothesis shares a measurement with each of the others, so the events weigh 1, 6, 2 and 3.
  const hypotheses = { tracks: [0, 0, 1], measurements: [[0, 2], [1], [0, 1]], weights: [6, 2, 3] };
  answer = await api.solve({ problem: { hypotheses, missWeights: [1, 1], measurementCount: 3, bestAssignments: 1 } });
  check("hypotheses", near(answer.hypothesisProbabilities![2], 3 / 12));
  check("best sets", JSON.stringify(answer.bestAssignments![0].measurementSets) === "[[0,2],[]]");

  // The innovation's variance is 3 + 1, and the gain 3 / 4.
  const sensor = {
    measurements: [[2]],
    measurementMatrix: [[1]],
    noiseCovariance: [[1]],
    detectionProbability: 0.9,
    clutterDensity: 0.01,
    gateProbability: 1,
  };
  const seen = (0.9 * Math.exp(-0.5)) / Math.sqrt(8 * Math.PI);
  answer = await api.solve({ problem: { multisensor: { means: [[0]], covariances: [[[3]]], sensors: [sensor] } } });
  check("multisensor", near(answer.posteriorMeans![0][0], (1.5 * seen) / (seen + 0.1 * 0.01)));

  answer = await api.solve({ problem: { weights: [[1e-60]] } });
  check("a weight of 1e-60", near(answer.marginals![0][0], 1e-60));

  answer = await api.solve({ problem: { weights: [[Math.log(3), -1e300]], scale: "log" } });
  check("log scale", near(answer.marginals![0][0], 0.75) && answer.marginals![0][1] === 0);

  // The target is at (10 + time, 20). Its second scan confirms it, the third misses it, and the last has clutter.
  const sensors = [{ noise: [0.1], falseAlarms: 2 }];
  const model = { region: [[0, 100], [0, 50]], speed: [2], velocityWalk: [0.2], lifetime: 100, sensors };
  const scans = [[[10, 20]], [[11, 20]], [], [[70, 5], [13, 20]]];
  let state: string | undefined;
  for (const [time, detections] of scans.entries()) {
    const updated = await api.updateTracks({ tracksRequest: { model, scans: [{ detections, time }], state } });
    state = updated.state;
    const { ids, matches, positions } = updated.results[0];
    const isNear = time === 0 || Math.hypot(positions[0][0] - (10 + time), positions[0][1] - 20) < 0.1;
    check("tracks", ids.join() === (time ? "1" : "") && matches.join() === ["", "0", "-1", "1"][time] && isNear);
  }

  const negative: Problem = { weights: [[1, -1]] };
  const error = await refusal(api.solve({ problem: negative }));
  check("error", error.status === 422 && error.errors[0].pointer === "/weights/0/1");

  const [empty, refused] = (await api.solveBatch({ batch: { problems: [{ weights: [[]] }, negative] } })).results;
  check("batch", empty.result!.missProbabilities[0] === 1 && refused.error!.code === "invalid_problem");

  check("info", (await api.info()).limits.maxOperations === 20_000_000_000);
  const stranger = new AssocdApi(new Configuration({ basePath, accessToken: "wrong" }));
  check("wrong key", (await refusal(stranger.info())).code === "unauthorized");
}

main(process.argv[2], process.argv[3]);
