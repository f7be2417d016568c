// Finding and changing fields in a request's text, without parsing it.
//
// JSON.parse refuses -Infinity, and a round trip through it changes 1e999, long integers and repeated fields. So the
// text is only ever spliced, and the server is the one judge of it.

const FILLER = /[\s,:]*/y;
const BARE = /[^\s,:\]}]*/y;
const NOT_FINITE = /([\s,:[])[+-]?(?:nan|inf(?:inity)?)\b/gi;

function after(pattern, text, start) {
  pattern.lastIndex = start;
  return pattern.test(text) ? pattern.lastIndex : text.length;
}

function valueEnd(text, start) {
  if (!'"[{'.includes(text[start])) return after(BARE, text, start);
  let depth = 0;
  for (let at = start; at < text.length; at++) {
    const character = text[at];
    if (character === '"') {
      for (at++; at < text.length && text[at] !== '"'; at++) if (text[at] === "\\") at++;
    } else if (character === "[" || character === "{") depth++;
    else if (character === "]" || character === "}") depth--;
    if (depth === 0) return Math.min(at + 1, text.length);
  }
  return text.length;
}

function parsed(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

/** The name (or index), its extent as `label`, and the extent of each value in what opens at `start`. */
function* members(text, start) {
  if (text[start] !== "{" && text[start] !== "[") return;
  let at = start + 1;
  for (let index = 0; ; index++) {
    let [name, label] = [String(index)];
    if (text[start] === "{") {
      const nameStart = after(FILLER, text, at);
      at = valueEnd(text, nameStart);
      [name, label] = [parsed(text.slice(nameStart, at)), { start: nameStart, end: at }];
    }
    const valueStart = after(FILLER, text, at);
    at = valueEnd(text, valueStart);
    if (at <= valueStart) return;
    yield { name, label, start: valueStart, end: at };
  }
}

/** The request's top-level fields, by name. */
export function fieldsOf(text) {
  const start = after(FILLER, text, 0);
  return new Map(text[start] === "{" ? Array.from(members(text, start), (field) => [field.name, field]) : []);
}

/** The value of one of `fieldsOf`, with null for a bare NaN or infinity; undefined if it is absent or is not JSON. */
export function valueOf(text, field) {
  const own = field && text.slice(field.start, field.end);
  return own && (parsed(own) ?? parsed(own.replace(NOT_FINITE, "$1null")));
}

/** The text with these top-level values set, and every other character as it was. */
export function withValues(text, fields, values) {
  if (!fields.size) return text;
  const opening = text.indexOf("{") + 1;
  const edits = Object.entries(values).map(([name, value]) =>
    fields.has(name)
      ? { ...fields.get(name), insert: JSON.stringify(value) }
      : { start: opening, end: opening, insert: `"${name}":${JSON.stringify(value)},` },
  );
  edits.sort((one, other) => other.start - one.start);
  return edits.reduce((edited, { start, end, insert }) => edited.slice(0, start) + insert + edited.slice(end), text);
}

/** The same, for the values inside one of `fieldsOf`. */
export function withInnerValues(text, { start, end }, values) {
  const inner = text.slice(start, end);
  return text.slice(0, start) + withValues(inner, fieldsOf(inner), values) + text.slice(end);
}

/**
 * The extent of what a JSON Pointer names, or of the nearest thing around it; undefined for the whole request.
 * With `ofName`, that of the field's name, not of its value.
 */
export function extentOf(text, pointer, ofName) {
  let extent;
  for (const step of pointer.split("/").slice(1)) {
    const name = step.replaceAll("~1", "/").replaceAll("~0", "~");
    const outer = extent;
    for (const member of members(text, outer?.start ?? after(FILLER, text, 0))) {
      if (member.name !== name) continue;
      extent = member;
      break;
    }
    // The server takes a lone value for a list of one, so step 0 may have no brackets in the text.
    if (extent === outer && step !== "0") return extent;
  }
  return (ofName && extent?.label) || extent;
}

/** The extent of a character, counted in code points as the server counts. */
export function extentOfCharacter(text, position) {
  const width = (at) => (text.codePointAt(at) > 0xffff ? 2 : 1);
  let start = 0;
  for (let passed = 0; passed < position; passed++) start += width(start);
  return { start, end: start + width(start) };
}

/** An extent with its line, its column and the text around it. */
export function excerptOf(text, { start, end }) {
  let line = 1;
  let lineStart = 0;
  for (let at = text.indexOf("\n"); at >= 0 && at < start; at = text.indexOf("\n", at + 1)) {
    line++;
    lineStart = at + 1;
  }
  const long = end - start > 60;
  return {
    start,
    end,
    line,
    column: start - lineStart + 1,
    before: text.slice(Math.max(lineStart, start - 24), start).trimStart(),
    marked: (long ? `${text.slice(start, start + 60)}…` : text.slice(start, end)).replace(/\s+/g, " ") || " ",
    rest: long ? "" : text.slice(end, end + 16).split(/[\r\n]/)[0],
  };
}
