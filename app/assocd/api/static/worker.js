// Sends a request and digests the answers, off the page's thread so that a large one cannot freeze it.

import { fusedGeometryOf, otherFitOf, sensorsOf } from "./fusion.js";
import { geometryOf } from "./geometry.js";
import { largestDifference, marginalsOf } from "./marginals.js";
import { excerptOf, extentOf, extentOfCharacter, fieldsOf, valueOf, withInnerValues, withValues } from "./source.js";

const MOST_CLUSTERS = 100;
const MIXTURES =
  "Tracks that are mixtures are not drawn, since no one ellipse is their gate. " +
  "Save the answer for their posterior_weights.";

async function post(body, key) {
  const headers = { "Content-Type": "application/json" };
  // A header holds bytes, and the server compares them with its keys in UTF-8.
  if (key) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(key))}`;
  let response, file;
  try {
    response = await fetch(new URL("../v1/marginals", import.meta.url), { method: "POST", headers, body });
    file = await response.blob();
  } catch (error) {
    return { error: { title: "No answer", detail: `the server could not be reached (${error.message})` } };
  }
  const type = response.headers.get("Content-Type") ?? "";
  if (response.ok && type.startsWith("application/json")) return { answer: JSON.parse(await file.text()), file };
  if (!type.startsWith("application/problem+json")) {
    const detail = "the reply is not assocd's; a proxy may have sent it";
    return { error: { title: `HTTP ${response.status}`, detail } };
  }
  const error = JSON.parse(await file.text());
  if (error.code === "unauthorized") {
    error.detail = response.headers.get("WWW-Authenticate")?.includes("invalid_token")
      ? 'the key was not accepted; check the field "API key" below'
      : 'this server needs a key; enter it in the field "API key" below';
  }
  return { error };
}

function withPlaces(error, text) {
  const faults = (error.errors ?? []).map((fault) => ({
    ...fault,
    extent: extentOf(text, fault.pointer, fault.message.startsWith("unknown field")),
  }));
  const position = error.code === "invalid_json" && error.detail.match(/\(character (\d+)\)/);
  if (position) faults.push({ extent: extentOfCharacter(text, Number(position[1])) });
  const errors = faults.map(({ extent, ...fault }) => ({ ...fault, place: extent && excerptOf(text, extent) }));
  return { ...error, errors };
}

/** Every index of one side, with each cluster's together. */
function clusterOrder(clusters, side, size) {
  const order = new Set();
  for (const cluster of clusters) for (const index of cluster[side]) order.add(index);
  for (let index = 0; index < size; index++) order.add(index);
  return Uint32Array.from(order);
}

/** `values` are the fields that the page's controls set. */
async function solveWith(values, text, fields, key) {
  const addsClusters =
    !fields.has("include_clusters") || [false, null].includes(valueOf(text, fields.get("include_clusters")));
  const body = withValues(text, fields, addsClusters ? { ...values, include_clusters: true } : values);
  let reply = await post(body, key);
  // Describing the clusters is work too, and must not cost the answer to a request that did not ask for it.
  if (addsClusters && ["too_costly", "deadline_exceeded"].includes(reply.error?.code)) {
    reply = await post(withValues(text, fields, values), key);
  }
  const { answer, file, error } = reply;
  const stated = [valueOf(text, fields.get("method"))].flat(Infinity)[0];
  const name = values.method ?? (typeof stated === "string" ? stated : "auto");
  if (error) {
    // A position must count in the text that the user sees.
    const own = error.code === "invalid_json" && body !== text ? (await post(text, key)).error : error;
    return { name, error: withPlaces(own ?? error, text) };
  }
  const {
    marginals,
    edges,
    miss_probabilities,
    clutter_probabilities,
    clusters = [],
    best_assignments,
    ...rest
  } = answer;
  const size = (cluster) => cluster.tracks.length + cluster.measurements.length;
  clusters.sort((one, other) => size(other) - size(one));
  return {
    name,
    file,
    answer: rest,
    marginals: marginalsOf(answer, valueOf(text, fields.get("layout"))),
    clusters: clusters.slice(0, MOST_CLUSTERS),
    clusterCount: Object.values(answer.cluster_counts).reduce((sum, each) => sum + each, 0),
    order: {
      tracks: clusterOrder(clusters, "tracks", miss_probabilities.length),
      measurements: clusterOrder(clusters, "measurements", clutter_probabilities.length),
    },
  };
}

/** The same request with the fit that it did not ask for. */
function postOtherFit(scene, values, text, fields, key) {
  const other = withInnerValues(text, fields.get("multisensor"), { posterior: otherFitOf(scene) });
  return post(withValues(other, fieldsOf(other), values), key);
}

async function inspect({ text, choices, bothFits, key }) {
  const fields = fieldsOf(text);
  const runs = [];
  for (const values of choices) runs.push(await solveWith(values, text, fields, key));
  const answered = runs.filter((run) => !run.error);
  const solved = answered.map((run) => run.marginals);
  const [scene, hypotheses, fused] = ["gaussian", "hypotheses", "multisensor"].map(
    (form) => solved.length > 0 && valueOf(text, fields.get(form)),
  );
  for (const run of answered) {
    run.sensors = sensorsOf(hypotheses, fused);
    if (run.answer.posterior_weights) run.geometry = { reason: MIXTURES };
    else if (scene) run.geometry = geometryOf(scene, run.marginals.miss.length, run.marginals.clutter.length);
    else if (run.answer.posterior_means) {
      const other = bothFits ? await postOtherFit(fused, choices[runs.indexOf(run)], text, fields, key) : {};
      if (other.error) runs.push({ name: "the other fit", error: withPlaces(other.error, text) });
      run.geometry = fusedGeometryOf(fused, run, other.answer);
    }
  }
  return { runs, difference: solved.length === 2 && largestDifference(...solved) };
}

onmessage = ({ data }) => inspect(data).then(postMessage, reportError);
