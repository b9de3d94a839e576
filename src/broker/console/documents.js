// Showing documents and selections. A long one is cut short in a list, so that it cannot freeze the page.

import { button } from "./actions.js";
import { byId, element } from "./page.js";

/** @typedef {{document?: string, format?: string, headers?: Record<string, string>, selected?: Record<string, unknown[]>}} Contents */

const MOST_CHARACTERS = 20000;
const MOST_SELECTIONS = 10;

/**
 * Shows all of a document, and offers its bytes as a file.
 * @param {string} name
 * @param {string} text
 * @param {BlobPart} [bytes]
 */
export function open(name, text, bytes = text) {
  const link = byId("viewer-download");
  URL.revokeObjectURL(link.getAttribute("href") ?? "");
  link.setAttribute("href", URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" })));
  link.setAttribute("download", name);
  byId("viewer-name").textContent = name;
  byId("viewer-text").value = text;
  document.querySelector("dialog")?.showModal();
}

/**
 * @param {unknown} item a string, a snippet, or any other value of JSON
 * @returns {(Node | string)[]}
 */
export function shownItem(item) {
  if (typeof item === "string") return [item];
  const { before, match, after, ...others } = Object(item);
  const isSnippet = [before, match, after].every((part) => typeof part === "string") && Object.keys(others).length === 0;
  return isSnippet ? [before, element("mark", {}, match), after] : [JSON.stringify(item)];
}

/**
 * @param {string} name for the file
 * @param {(Node | string)[][]} lines
 * @returns {HTMLElement}
 */
export function excerpt(name, lines) {
  const parts = lines.flatMap((line, at) => (at ? ["\n", ...line] : line));
  const text = parts.map((part) => (typeof part === "string" ? part : part.textContent)).join("");
  if (text.length <= MOST_CHARACTERS) return element("pre", { tabindex: "0" }, ...parts);
  const all = button(`Show all ${text.length.toLocaleString()} characters`, `Show all of ${name}`, async () => open(name, text));
  return element("div", {}, element("pre", { tabindex: "0" }, `${text.slice(0, MOST_CHARACTERS)}…`), all);
}

/**
 * A delivery's headers, its document, and its selections. Those past the first few are listed together.
 * @param {number} id
 * @param {Contents} contents
 * @returns {HTMLElement[]}
 */
export function contentsOf(id, { document: text, format = "xml", headers = {}, selected = {} }) {
  const caption = (/** @type {string} */ words) => element("div", { class: "quiet" }, words);
  const selections = Object.entries(selected);
  const rest = selections.slice(MOST_SELECTIONS).flatMap(([name, items]) => items.map((item) => [`${name}: `, ...shownItem(item)]));
  return [
    ...Object.entries(headers).map(([name, value]) => caption(`${name}: ${value}`)),
    ...(text === undefined ? [] : [excerpt(`${id}.${format}`, [[text]])]),
    ...selections.slice(0, MOST_SELECTIONS).flatMap(([name, items]) => [caption(`Selected by ${name}`), excerpt(`${id}-${name}.txt`, items.map(shownItem))]),
    ...(rest.length ? [caption("Selected by the others"), excerpt(`${id}-others.txt`, rest)] : []),
  ];
}
