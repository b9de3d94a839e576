// Queries of the archive, and the paths that occur in it. The query that is shown is the one in the address.

import { button, fill, on, pager } from "./actions.js";
import { call, parameters, request } from "./api.js";
import { excerpt, open, shownItem } from "./documents.js";
import { byId, clock, element, instant } from "./page.js";

/**
 * @typedef {{doc: number, time: string, source: string, selected: unknown[], paths?: string[]}} Found
 * @typedef {{documents: Found[], next: ?number, explain: ?{subtrees_parsed: number, hint: ?string}}} Page
 * @typedef {{depth: number, name: string, nodes: number, listed: boolean}} Path
 */

const MOST_PATHS = 3000;
const XPATH_FIELDS = ["version", "default-ns", "variables"];
const FIELDS = ["kind", "text", "since", "select", ...XPATH_FIELDS];
/** @type {Record<string, string>} */
let asked = {};

/**
 * @param {number} id
 * @returns {Promise<void>}
 */
async function openDocument(id) {
  const response = await request(`store/documents/${id}`);
  const [type, bytes] = [response.headers.get("Content-Type") ?? "", await response.arrayBuffer()];
  const start = new TextDecoder("latin1").decode(bytes.slice(0, 200));
  const mark = start.startsWith("ÿþ") ? "utf-16le" : start.startsWith("þÿ") ? "utf-16be" : undefined;
  const charset = mark ?? /charset="?([\w-]+)/.exec(type)?.[1] ?? /^<\?xml[^>]*encoding=["']([\w-]+)/.exec(start)?.[1];
  open(`${id}.${type.includes("json") ? "json" : "xml"}`, new TextDecoder(charset).decode(bytes), bytes);
}

/**
 * @param {Found} found
 * @returns {HTMLElement}
 */
function item({ doc, time, source, selected, paths }) {
  const lines = selected.map((each, at) => [paths ? `${paths[at]}: ` : "", ...shownItem(each)]);
  return element("li", {}, element("strong", {}, `Document ${doc}`), " ", clock(time), ` ${source} `, element("span", { class: "actions" }, button("Open", `Open document ${doc}`, () => openDocument(doc))), excerpt(`${doc}-selected.txt`, lines));
}

const pages = pager("results", async (after) => {
  const { kind, text, since = "", select, ...language } = asked;
  const question = kind === "words" ? `search?${parameters({ words: text })}` : `query?${parameters({ xpath: text, ...language })}`;
  /** @type {(from: string, limit: string) => Promise<Page>} */
  const page = (from, limit) => call(`store/${question}&${parameters({ select, since: instant(since), after: from, limit })}`);
  const { documents, next, explain } = await page(after, "20");
  // A full page has a `next` even if nothing follows it.
  const beyond = next ? await page(String(next), "1") : null;
  const work = explain ? ` Subtrees parsed: ${explain.subtrees_parsed.toLocaleString()}. ${explain.hint ?? ""}` : "";
  const state = element("p", { class: "quiet", role: "status" }, `Documents on this page: ${documents.length}.${work}`);
  return { content: [state, element("ol", {}, ...documents.map(item))], next: beyond?.documents.length || beyond?.next ? next : null, isEmpty: !documents.length };
});

/** @returns {Promise<HTMLElement[]>} */
async function schema() {
  /** @type {[{documents: number, subtrees: number, outside?: number, paths: Path[]}, {archive?: {state: string, error: ?string}}]} */
  const [{ documents, subtrees, outside, paths }, { archive }] = await Promise.all([call("store/schema"), call("health")]);
  const line = (/** @type {Path} */ { depth, name, nodes, listed }) => `${nodes.toLocaleString().padStart(9)}${"  ".repeat(depth)}${name}${listed ? (name.startsWith("@") ? " ?" : " *") : ""}`;
  const others = outside ? ` ${outside.toLocaleString()} documents are outside this tree.` : "";
  return [
    element("p", { class: "bad" }, archive?.error ? `The archive is ${archive.state}: ${archive.error}` : ""),
    element("p", { class: "quiet" }, `${documents.toLocaleString()} documents, ${subtrees.toLocaleString()} subtrees. * roots a subtree, ? is optional.${others}`),
    element("pre", { tabindex: "0" }, paths.slice(0, MOST_PATHS).map(line).join("\n") + (paths.length > MOST_PATHS ? "\n…" : "")),
  ];
}

function showKind() {
  for (const name of XPATH_FIELDS) byId(`query-${name}`).disabled = byId("query-kind").value === "words";
}

/**
 * @param {AbortSignal} _left
 * @param {string} query
 * @returns {Promise<unknown>}
 */
export function show(_left, query) {
  const given = new URLSearchParams(query);
  if (given.has("text")) {
    asked = Object.fromEntries(FIELDS.map((name) => [name, (byId(`query-${name}`).value = given.get(name) ?? "")]));
    showKind();
    byId("results").replaceChildren();
  } else if (asked.text) {
    history.replaceState(null, "", address(asked));
  }
  return Promise.all([fill("schema", schema), asked.text && (given.has("text") ? pages.restart() : pages.refresh())]);
}

/**
 * @param {Record<string, string>} fields
 * @returns {string}
 */
function address(fields) {
  return `#archive?${parameters(fields)}`;
}

on("query-form", "submit", async () => {
  asked = Object.fromEntries(FIELDS.map((name) => [name, byId(`query-${name}`).value]));
  if (location.hash !== address(asked)) history.pushState(null, "", address(asked));
  byId("results").replaceChildren("Asking…");
  pages.restart();
});
byId("query-kind").addEventListener("change", () => {
  showKind();
  byId("query-text").value = byId("query-kind").value === "words" ? "" : "/*";
});
