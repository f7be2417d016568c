// The inspector's controls: from an example, a paste or a file to a solve, and from its outcome to the page.

import { byId, html } from "./dom.js";
import { MOST_EDITABLE, requestText, setRequestText, showErrors } from "./editor.js";
import { EXAMPLES } from "./examples.js";
import { readRequest, requestIn } from "./files.js";
import { counted } from "./format.js";
import { showResults } from "./results.js";

const [form, area, results, example] = ["form", "request", "results", "example"].map(byId);
let worker;
let chosen = {}; // in the results, for as long as the request stays the same
const setByExample = new Set(); // the ids of controls that the user has not changed since

function setStatus(text, { busy = false, stale = false } = {}) {
  byId("status").textContent = text;
  results.classList.toggle("stale", stale || busy);
  results.setAttribute("aria-busy", busy);
}

/** Drop a solve in progress, so that its answer is never shown beside a newer request. */
function abandon() {
  if (results.getAttribute("aria-busy") !== "true") return;
  worker?.terminate();
  worker = undefined;
}

function fail(errors, goToFirst) {
  results.replaceChildren();
  setStatus("No answer: see the error below the request.");
  showErrors(errors, goToFirst);
}

function show({ runs, difference }, goToFault) {
  const solved = runs.filter((run) => !run.error);
  const failed = runs.filter((run) => run.error);
  const shared = !solved.length && failed.every((run) => run.error.detail === failed[0].error.detail);
  const errors = shared
    ? [failed[0].error]
    : failed.map(({ name, error }) => ({ ...error, title: `${name}: ${error.title}` }));
  if (!solved.length) return fail(errors, goToFault);
  showErrors(errors);
  showResults(results, solved, difference, chosen);
  const { miss, clutter } = solved[0].marginals;
  const lacking = failed.length ? ` No answer by ${failed[0].name}: see the error below the request.` : "";
  setStatus(`${counted(miss.length, "track")} and ${counted(clutter.length, "measurement")}.${lacking}`);
}

function solve(goToFault = false) {
  abandon();
  try {
    const text = requestIn(requestText());
    if (text !== requestText()) setRequestText(text);
  } catch (error) {
    return fail([{ title: "The text could not be read", detail: error.message }]);
  }
  setStatus("Solving…", { busy: true });
  worker ??= new Worker(new URL("worker.js", import.meta.url), { type: "module" });
  worker.onmessage = ({ data }) => show(data, goToFault);
  worker.onerror = ({ message }) => {
    abandon();
    fail([{ title: "The inspector failed", detail: message ?? "its scripts could not be loaded; is the server up?" }]);
  };
  const methods = [byId("method").value, ...(byId("rival").value ? [byId("rival").value] : [])];
  const limit = byId("limit").value ? { time_limit_ms: byId("limit").valueAsNumber } : {};
  const choices = methods.map((method) => (method ? { ...limit, method } : limit));
  const key = byId("key").value.replace(/^\s*(authorization:\s*)?bearer\s/i, "").trim();
  worker.postMessage({ text: requestText(), choices, bothFits: byId("fits").checked, key });
}

function markEdited() {
  abandon();
  chosen = {};
  example.value = byId("lesson").textContent = "";
  showErrors([]);
  setStatus("The request has changed. Press Solve, or Ctrl+Enter.", { stale: true });
}

/** What an example chose must not apply to the request that replaces it. What the user chose does. */
function leaveExample() {
  for (const id of setByExample) Object.assign(byId(id), id === "fits" ? { checked: false } : { value: "" });
  setByExample.clear();
  markEdited();
}

function load(text) {
  leaveExample();
  setRequestText(text);
  solve();
}

async function loadFile(file) {
  try {
    load(await readRequest(file));
  } catch (error) {
    abandon();
    fail([{ title: `${file.name} could not be read`, detail: error.message }]);
  }
}

function loadExample(index) {
  const { text, lesson, method = "", rival = "", bothFits = false } = EXAMPLES[index];
  byId("fits").checked = bothFits;
  [byId("method").value, byId("rival").value, byId("lesson").textContent] = [method, rival, lesson];
  for (const id of ["method", "rival", "fits"]) setByExample.add(id);
  example.value = index;
  chosen = {};
  setRequestText(text);
  solve();
}

/** From the schema, which needs no key. */
async function listMethods() {
  const schema = await (await fetch("openapi.json")).json();
  byId("version").textContent = schema.info.version;
  for (const select of [byId("method"), byId("rival")]) {
    select.append(...schema.components.schemas.Problem.properties.method.enum.map((name) => html("option", {}, name)));
  }
}

form.addEventListener("submit", (event) => {
  event.preventDefault();
  solve(true);
});
form.addEventListener("keydown", (event) => {
  if (event.key !== "Enter" || !(event.ctrlKey || event.metaKey)) return;
  event.preventDefault();
  solve(true);
});
for (const id of ["method", "rival", "fits", "limit"]) {
  byId(id).addEventListener("change", () => {
    setByExample.delete(id);
    solve();
  });
}
area.addEventListener("input", markEdited);
area.addEventListener("paste", (event) => {
  const text = event.clipboardData.getData("text");
  const replacesAll = area.readOnly || area.selectionEnd - area.selectionStart === area.value.length;
  if (text.length <= MOST_EDITABLE && !replacesAll) return;
  event.preventDefault();
  load(text);
});
byId("clear").addEventListener("click", () => {
  leaveExample();
  setRequestText("");
  results.replaceChildren();
  area.focus();
});
byId("open").addEventListener("click", () => byId("file").click());
byId("file").addEventListener("change", ({ target }) => loadFile(target.files[0]).then(() => (target.value = "")));
for (const kind of ["dragover", "dragleave", "drop"]) {
  addEventListener(kind, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dropping", kind === "dragover");
    if (kind === "drop") loadFile(event.dataTransfer.files[0]);
  });
}
example.append(...EXAMPLES.map(({ title }, index) => html("option", { value: index }, title)));
example.addEventListener("change", () => loadExample(example.value));

try {
  await listMethods();
  if (!requestText()) loadExample(0);
} catch (error) {
  fail([{ title: "The methods could not be listed", detail: `${error.message}; reload the page` }]);
}
