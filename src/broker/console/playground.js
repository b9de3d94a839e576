// Tries an XPath on a document as they are typed.

import { fill, on, onTyping } from "./actions.js";
import { call, request } from "./api.js";
import { moveFormTo, subscription } from "./form.js";
import { byId, element, inPageWords, pairsIn, table } from "./page.js";

/**
 * @typedef {{matches: boolean, nodes: number, value?: string, hint: ?string, error?: string, pieces: string[], stages: {path: string, nodes: number}[]}} Run
 * @typedef {{plan: string, cost: string, streamed: string, obstacle: ?string, shared: string[], alone: string[], warnings: {message: string}[], run?: Run}} Explanation
 */

const MOST_PIECES = 4000;

/**
 * @param {Run} run
 * @returns {HTMLElement[]}
 */
function trace({ pieces, error, hint, stages }) {
  const shown = [...pieces.slice(0, MOST_PIECES).map((piece, at) => (at % 2 ? element("mark", {}, piece) : piece)), pieces.slice(MOST_PIECES).join("")];
  const rows = stages.map(({ path, nodes }) => [element("code", {}, path), nodes ? String(nodes) : element("span", { class: "bad" }, "0: stops here")]);
  const why = error ?? hint;
  return [element("pre", { id: "play-result", tabindex: "0", "aria-label": "The document with what is selected" }, ...shown), element("p", {}, why ? `Why: ${inPageWords(why)}` : ""), table(["After", "Nodes"], rows, "")];
}

/**
 * @param {Explanation} explanation
 * @returns {HTMLElement[]}
 */
function render({ plan, cost, streamed, obstacle, shared, alone, warnings, run }) {
  const found = run?.value === undefined ? `${run?.nodes} selected` : `the result is ${run.value}`;
  const verdict = run ? (run.matches ? `Matches: ${found}` : "Does not match") : "The XPath is valid";
  const guard = obstacle ? [`It needs the tree for ${obstacle}. Guard: `, element("code", {}, streamed)] : [];
  const tests = Object.entries({ Shared: shared, Alone: alone }).map(([kind, all]) => (all.length ? ` ${kind}: ${all.join("; ")}.` : ""));
  return [
    element("p", { class: `verdict ${(run?.matches ?? true) ? "good" : "bad"}`, role: "status" }, verdict),
    element("p", { class: "bad" }, warnings.map(({ message }) => `Warning: ${inPageWords(message)}.`).join(" ")),
    ...(run ? trace(run) : []),
    element("p", { class: "quiet" }, `Plan: ${plan}. ${cost} `, ...guard, ...tests),
  ];
}

/** @returns {Promise<void>} */
async function explain() {
  if (byId("playground-view").hidden) return;
  await fill("play-answer", async () => {
    const [{ xpath, version, namespaces, variables }, text] = [subscription(), byId("play-document").value];
    return render(await call("explain", "POST", { xpath, version, namespaces, variables, headers: pairsIn("play-headers", ":"), document: text.trim() ? text : undefined }));
  });
  const mark = byId("play-answer").querySelector("mark");
  mark?.parentElement?.scrollTo({ top: mark.offsetTop - 60 });
}

/** @returns {Promise<void>} */
export function show() {
  moveFormTo("playground");
  return explain();
}

onTyping(["form-xpath", "form-namespaces", "form-variables", "form-version", "play-document", "play-headers"], explain);

on("play-publish", "click", async () => {
  byId("play-done").replaceChildren();
  const body = byId("play-document").value;
  const headers = { "Content-Type": `application/${/^\s*[{[]/.test(body) ? "json" : "xml"}; charset=utf-8`, ...pairsIn("play-headers", ":") };
  /** @type {{id: number, matches?: number, failed?: Record<string, string>}} */
  const { id, matches, failed = {} } = await (await request("documents", { method: "POST", headers, body })).json();
  const done = matches === undefined ? `Queued as document ${id}; a worker will filter it.` : `Published as document ${id}; subscriptions matched: ${matches}.`;
  byId("play-done").replaceChildren(done, ...Object.entries(failed).slice(0, 100).map(([name, why]) => element("div", { class: "bad" }, `${name} failed: ${why}`)));
});
