// The page around textual.js, which runs the terminal. A name is only ever set as text, never as HTML.
"use strict";

const token = new URLSearchParams(location.search).get("token");
const getById = (id) => document.getElementById(id);
const focusTerminal = () => document.querySelector("#terminal textarea")?.focus();
// Sent in every URL, so that this tab keeps its student when another tab switches to someone else.
const { work } = document.querySelector("header").dataset;
const CLOSE_CODE_WITH_REASON = 4000;

// Returns the URL of `path` with `query`, the token and the work's name.
function buildUrl(path, query = {}) {
  const url = new URL(path, location.href);
  for (const [key, value] of Object.entries({ ...query, token, work })) url.searchParams.set(key, value);
  return url;
}

// textual.js does not expose its socket, and supports neither a token nor a close reason.
window.WebSocket = class extends WebSocket {
  constructor(path) {
    const url = buildUrl(path, { name: getById("who").textContent });
    url.protocol = url.protocol.replace("http", "ws");
    super(url);
    this.addEventListener("open", () => {
      // Removes the name from the URL, or a classmate who was sent it would work under that name.
      history.replaceState(null, "", buildUrl("."));
      focusTerminal();
    });
    this.addEventListener("close", ({ code, reason }) => {
      getById("reason").textContent = code === CLOSE_CODE_WITH_REASON ? reason : "The connection was lost.";
      setTimeout(() => getById("go-on").focus());
    });
  }

  send(message) {
    if (this.readyState === WebSocket.OPEN) super.send(message);
  }
};

// The terminal measures its font once, as it opens, so the fonts are loaded first.
const openTerminal = window.onload;
window.onload = async () => {
  // A cell is then twice as high as it is wide, which makes circles round.
  const metrics = { weight: "100 700", ascentOverride: "93.3%", descentOverride: "26.6%" };
  const createFont = (name, unicodeRange) =>
    new FontFace("Roboto Mono", `url("${buildUrl(`static/${name}`)}")`, { ...metrics, unicodeRange });
  const fonts = [createFont("text.ttf", "U+0-27FF, U+2900-FFFF"), createFont("braille.ttf", "U+2800-28FF")];
  fonts.forEach((font) => document.fonts.add(font));
  await Promise.allSettled(fonts.map((font) => font.load()));
  openTerminal();
};

// Fetches `url` with `options`, and throws an Error with a message for the user if that fails.
async function fetchOrThrow(url, options) {
  const response = await fetch(url, options).catch(() => null);
  if (!response) throw new Error("the server cannot be reached.");
  if (response.status === 400 || response.status === 404) throw new Error(await response.text());
  if (!response.ok) throw new Error(`the server refused (${response.status} ${response.statusText}).`);
  return response;
}

function createElement(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function showMessage(text, className = "") {
  getById("outcome").append(createElement("span", { className }, `${text}\n`));
}

// Returns a table row with a download link, the size and, unless the file is provided, a delete button.
function createFileRow({ name, bytes, isProvided }) {
  const size = bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`;
  const link = createElement("a", { href: buildUrl("file", { name }), download: "" }, name);
  const onclick = () => deleteFile(name);
  const action = isProvided ? "given" : createElement("button", { onclick }, "Delete");
  return createElement("tr", {}, ...[link, size, action].map((cell) => createElement("td", {}, cell)));
}

// Reloads the table of files, and returns their names.
async function refreshFileList() {
  const files = await (await fetchOrThrow(buildUrl("files"))).json();
  const emptyRow = createElement("tr", {}, createElement("td", {}, "You have none yet."));
  getById("listing").replaceChildren(...(files.length ? files.map(createFileRow) : [emptyRow]));
  return files.map(({ name }) => name);
}

// Runs `action` and refreshes the table, or shows its error after `subject`.
async function runFileAction(subject, action) {
  try {
    await action();
    await refreshFileList();
  } catch (error) {
    showMessage(`${subject}: ${error.message}`, "bad");
  }
}

function deleteFile(name) {
  getById("outcome").replaceChildren();
  if (!confirm(`Delete ${name}?`)) return;
  runFileAction(name, () => fetchOrThrow(buildUrl("file", { name }), { method: "DELETE" }));
}

async function uploadFile(file) {
  const { name, size } = file;
  const { megabytes } = getById("chooser").dataset;
  if (size > megabytes * 1e6) throw new Error(`it is larger than ${megabytes} MB.`);
  if ((await refreshFileList()).includes(name) && !confirm(`Replace ${name}?`)) return;
  await fetchOrThrow(buildUrl("file", { name }), { method: "PUT", body: file });
  showMessage(`To use it, close this and type: ${await suggestCommand(file)}`);
}

// Returns the command that uses `file`. A table is a plant test unless its header names a frequency.
async function suggestCommand(file) {
  const name = /^[\w.+-]+$/.test(file.name) ? file.name : `"${file.name}"`;
  const fitCommand = `fit ${name} inputs COLUMNS outputs COLUMNS`;
  if (/\.mul$/i.test(file.name)) return `source ${name}`;
  if (/\.xlsx$/i.test(file.name)) return fitCommand;
  if (!/\.(csv|tsv|txt|dat)$/i.test(file.name)) return `load ${name}`;
  const header = (await file.slice(0, 2000).text()).replaceAll("\0", "");
  const hasTime = /^\W*(t|time|date|timestamp|datetime)\b/im.test(header);
  const hasFrequency = /freq|omega|ω|hz\b|rad\/|^\W*[wf]\b/im.test(header);
  if (hasFrequency && !hasTime) return `load ${name}`;
  return hasTime ? fitCommand : `${fitCommand}\nOr, if it is a model or a frequency response: load ${name}`;
}

// Opens the files dialog, and uploads each of `uploads`.
async function showFiles(uploads = []) {
  getById("outcome").replaceChildren();
  if (!getById("files").open) getById("files").showModal();
  await runFileAction("Your files", () => {});
  for (const file of uploads) await runFileAction(file.name, () => uploadFile(file));
}

// The terminal would consume Ctrl+V, and the browser would not paste.
const allowBrowserPaste = (event) =>
  event.ctrlKey && event.key.toLowerCase() === "v" && event.stopPropagation();
window.addEventListener("keydown", allowBrowserPaste, { capture: true });
// After a click beside the terminal, no element would receive the keys.
window.addEventListener("click", () => document.activeElement === document.body && focusTerminal());

getById("open-files").onclick = () => showFiles();
getById("upload").onclick = () => getById("chooser").click();
getById("chooser").onchange = ({ target }) => {
  showFiles([...target.files]);
  target.value = "";
};
window.ondragover = (event) => event.preventDefault();
window.ondrop = (event) => {
  event.preventDefault();
  showFiles([...event.dataTransfer.files]);
};
getById("files").onclose = focusTerminal;
getById("open-identity").onclick = () => getById("identity").showModal();
getById("identity").onclose = focusTerminal;
// A reload while the server is down would replace this page by the browser's error page.
getById("go-on").onclick = async () => {
  const response = await fetch(buildUrl("files")).catch(() => null);
  getById("unreachable").hidden = response !== null && response.status < 500;
  if (getById("unreachable").hidden) location.reload();
};
getById("leave").onclick = async () => {
  const code = `the resume code ${getById("resume-code").textContent}`;
  const credentials = getById("who").textContent ? `your name in this browser, or ${code}` : code;
  const question = `Start as a new visitor? This work is kept, and opens with ${credentials}.`;
  if (!confirm(question)) return focusTerminal();
  await fetchOrThrow(buildUrl("leave"), { method: "POST" });
  const startUrl = buildUrl(".");
  startUrl.searchParams.delete("work");
  location.replace(startUrl);
};
