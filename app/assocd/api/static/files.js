// The request in a text, or in a file in any form that the server takes: UTF-8, UTF-16 or UTF-32, plain or as gzip.

const MOST_BYTES = 1 << 28; // a browser's strings end at about twice this

function encodingOf([first, second, third, fourth]) {
  if (first === 0 && second === 0) return "utf-32be";
  if (first === 0 || (first === 0xfe && second === 0xff)) return "utf-16be";
  if (second === 0 || (first === 0xff && second === 0xfe)) return third === 0 && fourth === 0 ? "utf-32le" : "utf-16le";
  return "utf-8";
}

function decode(bytes, encoding) {
  if (!encoding.startsWith("utf-32")) return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  const view = new DataView(bytes.buffer);
  let text = "";
  for (let at = 0; at < bytes.length; at += 4)
    text += String.fromCodePoint(view.getUint32(at, encoding === "utf-32le"));
  return text;
}

async function bytesOf(stream) {
  const reader = stream.getReader();
  const chunks = [];
  let size = 0;
  for (let next = await reader.read(); !next.done; next = await reader.read()) {
    size += next.value.length;
    if (size > MOST_BYTES) throw new Error("it holds more than 256 MiB, which is too much for a browser");
    chunks.push(next.value);
  }
  return new Uint8Array(await new Blob(chunks).arrayBuffer());
}

const BINARY = /^(\x93NUMPY|PK\x03\x04|MATLAB \d\.\d MAT-file)/;
const OBJECT_LINES = /^\s*\{.*\}[ \t]*[\r\n]\s*\{/;
const START_OF_JSON = /^\s*(\[|"\w+"\s*:)/;

function notOneRequest(kind, file) {
  const name = file && /^[\w.-]+$/.test(file.name) ? file.name : "FILE";
  return new Error(`it ${kind}, and the inspector takes one JSON request; the command "assocd solve ${name}" reads it`);
}

/** The request in a text, which may be from a `file`. A bare matrix becomes its weights, and other formats throw. */
export function requestIn(text, file) {
  if (/^\s*\[\s*\[/.test(text)) return `{"weights": ${text.trim()}}`;
  if (OBJECT_LINES.test(text)) throw notOneRequest("is JSON Lines (you can paste any one line here)", file);
  if (!text.includes("{") && !START_OF_JSON.test(text) && /\d/.test(text))
    throw notOneRequest("seems to be CSV or another table", file);
  return text;
}

export const readRequest = async (file) => requestIn((await readText(file)).replace(/^\ufeff/, ""), file);

async function readText(file) {
  const [first, second] = await bytesOf(file.slice(0, 2).stream());
  const compressed = first === 0x1f && second === 0x8b;
  const bytes = await bytesOf(compressed ? file.stream().pipeThrough(new DecompressionStream("gzip")) : file.stream());
  if (BINARY.test(String.fromCharCode(...bytes.subarray(0, 20))))
    throw notOneRequest("seems to be a .npy, .npz or .mat file", file);
  const encoding = encodingOf(bytes);
  try {
    return decode(bytes, encoding);
  } catch {
    if (encoding === "utf-8" && !bytes.includes(0x7b)) throw notOneRequest("seems to be CSV or another table", file);
    throw new Error(`it is not ${encoding.toUpperCase()} text; save it as JSON in UTF-8`);
  }
}
