// The request's text, and the errors shown at their places in it.

import { byId, html, quietButton } from "./dom.js";
import { count } from "./format.js";

// A text area takes seconds to lay out megabytes, so a longer request is held aside and only its start is shown.
export const MOST_EDITABLE = 200_000;
const PREVIEW = 3000;

const area = byId("request");
let held;

export const requestText = () => (held ?? area.value).replace(/^\ufeff/, "");

export function setRequestText(text) {
  held = text.length > MOST_EDITABLE ? text : undefined;
  area.value = held ? `${text.slice(0, PREVIEW)}…` : text;
  area.readOnly = Boolean(held);
  area.scrollTo(0, 0);
  byId("held").textContent = held ? `${count(text.length)} characters: too long to edit here, but sent whole.` : "";
}

function select({ start, end, line, column }) {
  area.focus();
  area.setSelectionRange(start, end);
  const { lineHeight, fontSize } = getComputedStyle(area);
  const characterWidth = 0.6 * parseFloat(fontSize);
  area.scrollTo(column * characterWidth - area.clientWidth / 2, line * parseFloat(lineHeight) - area.clientHeight / 2);
}

function faultAt({ pointer, message, place }, detail) {
  const where = [pointer, place && `line ${count(place.line)}, column ${count(place.column)}`]
    .filter(Boolean)
    .join(" at ");
  return [
    place && !held ? quietButton(where, () => select(place)) : html("p", { class: "note" }, where),
    place && html("pre", {}, place.before, html("mark", {}, place.marked), place.rest),
    message && !detail.includes(message) && html("p", {}, message),
  ];
}

/** Each is an error document, with a `place` in each fault that has one. `goToFirst` selects the first place. */
export function showErrors(errors, goToFirst = false) {
  const callouts = errors.map(({ title, code, detail, errors: faults = [] }) =>
    html(
      "div",
      { class: "callout bad" },
      html("strong", {}, title),
      html("p", {}, detail),
      faults.map((fault) => faultAt(fault, detail)),
      code === "unauthorized" && quietButton("Go to the key", () => byId("key").focus()),
    ),
  );
  byId("faults").replaceChildren(...callouts);
  const faults = errors.flatMap((error) => error.errors ?? []);
  const place = faults.find((fault) => fault.place)?.place;
  const needsKey = errors.some((error) => error.code === "unauthorized");
  area.setAttribute("aria-invalid", faults.length > 0);
  byId("key").setAttribute("aria-invalid", needsKey);
  if (goToFirst && needsKey) byId("key").focus();
  else if (goToFirst && place && !held) select(place);
}
