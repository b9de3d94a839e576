// Queries of the archive, and the paths that occur in it.

import { Problem, byId, call, element, excerpt, on } from "./page.js";

/**
 * @typedef {{doc: number, time: string, source: string, matches: string[], selected: unknown[], paths?: string[]}} Found
 * @typedef {{depth: number, name: string, nodes: number, listed: boolean}} Path
 */

const MOST_PATHS = 3000;
let next = 0;

/** @returns {boolean} */
function isSearch() {
  return byId("query-kind").value === "words";
}

/**
 * @param {number} after
 * @returns {Promise<void>}
 */
async function query(after) {
  const text = byId("query-xpath").value;
  const question = isSearch() ? { words: text } : { xpath: text, version: byId("query-version").value, "default-ns": byId("query-namespace").value, variables: byId("query-variables").value };
  const fields = { ...question, select: byId("query-select").value, since: byId("query-since").value };
  const parameters = new URLSearchParams([...Object.entries(fields).filter(([, value]) => value), ["after", String(after)], ["limit", "20"]]);
  /** @type {{documents: Found[], next: ?number, explain: ?{subtrees_parsed: number, hint: ?string}}} */
  const page = await call(`store/${isSearch() ? "search" : "query"}?${parameters}`);
  next = page.next ?? 0;
  byId("query-more").hidden = !next;
  const work = page.explain ? ` Subtrees parsed: ${page.explain.subtrees_parsed.toLocaleString()}. ${page.explain.hint ?? ""}` : "";
  byId("query-state").textContent = `Documents on this page: ${page.documents.length}.${work}`;
  const item = (/** @type {Found} */ { doc, time, source, selected, paths }) =>
    element("li", {}, element("strong", {}, `Document ${doc}`), ` ${new Date(time).toLocaleString()} ${source}`, excerpt(selected.map((item, at) => (paths ? `${paths[at]}: ` : "") + (typeof item === "string" ? item : JSON.stringify(item))).join("\n")));
  byId("query-results").replaceChildren(...page.documents.map(item));
}

/** @returns {Promise<void>} */
export async function show() {
  try {
    /** @type {{documents: number, subtrees: number, paths: Path[]}} */
    const { documents, subtrees, paths } = await call("store/schema");
    byId("schema-state").textContent = `${documents.toLocaleString()} documents, ${subtrees.toLocaleString()} subtrees. * roots a subtree, ? is optional.`;
    const line = (/** @type {Path} */ { depth, name, nodes, listed }) =>
      `${nodes.toLocaleString().padStart(9)}${"  ".repeat(depth)}${name}${listed ? (name.startsWith("@") ? " ?" : " *") : ""}`;
    /** @type {{archive: {state: string, error: ?string}}} */
    const { archive } = await call("health");
    byId("archive-trouble").textContent = archive.error ? `The archive is ${archive.state}: ${archive.error}` : "";
    byId("schema").textContent = paths.slice(0, MOST_PATHS).map(line).join("\n") + (paths.length > MOST_PATHS ? "\n…" : "");
  } catch (error) {
    if (!(error instanceof Problem) || error.status === 401) throw error;
    byId("schema-state").textContent = error.message;
  }
}

on("query-form", "submit", () => query(0));
on("query-more", "click", () => query(next));
on("query-kind", "change", async () => {
  for (const id of ["query-version", "query-namespace", "query-variables"]) byId(id).disabled = isSearch();
  byId("query-xpath").value = isSearch() ? "" : "/*";
  byId("query-more").hidden = true;
});
