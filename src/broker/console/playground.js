// Tries an XPath on a document as they are typed.

import { Problem, byId, call, element, on, onTyping, request, subscribe, table, variablesIn } from "./page.js";

/**
 * @typedef {{matches: boolean, nodes: number, value?: string, hint: ?string, error?: string, pieces: string[], stages: {path: string, nodes: number}[]}} Run
 * @typedef {{plan: string, cost: string, streamed: string, obstacle: ?string, shared: string[], alone: string[], warnings: {message: string}[], run?: Run}} Explanation
 */

const MOST_PIECES = 4000;
let latest = 0;

/** @returns {{xpath: string, version: string, namespaces: Record<string, string>, variables: unknown}} */
function subscription() {
  const lines = byId("play-namespaces").value.split("\n").filter((line) => line.includes("="));
  const pairs = lines.map((line) => [line.slice(0, line.indexOf("=")).trim(), line.slice(line.indexOf("=") + 1).trim()]);
  return { xpath: byId("play-xpath").value, version: byId("play-version").value, namespaces: Object.fromEntries(pairs), variables: variablesIn("play-variables") };
}

/**
 * @param {string} text
 * @param {boolean} isGood
 */
function verdict(text, isGood) {
  byId("play-verdict").textContent = text;
  byId("play-verdict").className = `verdict ${isGood ? "good" : "bad"}`;
  ["play-warnings", "play-result", "play-hint", "play-stages", "play-plan"].forEach((id) => byId(id).replaceChildren());
}

/** @param {Explanation} explanation */
function render({ plan, cost, streamed, obstacle, shared, alone, warnings, run }) {
  const found = run?.value === undefined ? `${run?.nodes} selected` : `the result is ${run.value}`;
  verdict(run ? (run.matches ? `Matches: ${found}` : "Does not match") : "The XPath is valid", run?.matches ?? true);
  byId("play-plan").append(`Plan: ${plan}. ${cost} `, ...(obstacle ? [`It needs the tree for ${obstacle}. Guard: `, element("code", {}, streamed)] : []));
  byId("play-warnings").textContent = warnings.map(({ message }) => `Warning: ${message}.`).join(" ");
  if (shared.length) byId("play-plan").append(` Shared: ${shared.join("; ")}.`);
  if (alone.length) byId("play-plan").append(` Alone: ${alone.join("; ")}.`);
  if (!run) return;
  const pieces = [...run.pieces.slice(0, MOST_PIECES), run.pieces.slice(MOST_PIECES).join("")];
  byId("play-result").append(...pieces.map((piece, at) => (at % 2 && at < run.pieces.length ? element("mark", {}, piece) : piece)));
  byId("play-hint").textContent = (run.error ?? run.hint) && `Why: ${run.error ?? run.hint}`;
  const rows = run.stages.map(({ path, nodes }) => [element("code", {}, path), nodes ? String(nodes) : element("span", { class: "bad" }, "0: stops here")]);
  byId("play-stages").append(table(["After", "Nodes"], rows, ""));
}

/** @returns {Promise<void>} */
export async function show() {
  const turn = ++latest;
  try {
    /** @type {Explanation} */
    const explanation = await call("explain", "POST", { ...subscription(), document: byId("play-document").value.trim() || undefined });
    if (turn === latest) render(explanation);
  } catch (error) {
    if (!(error instanceof Problem) || ![400, 422].includes(error.status)) throw error;
    if (turn !== latest) return;
    verdict("This cannot be read", false);
    byId("play-result").textContent = error.message;
  }
}

onTyping(["play-xpath", "play-document", "play-namespaces", "play-variables", "play-version"], show);

on("play-form", "submit", async () => {
  /** @type {?{id: string, subscriber: string}} */
  const made = await subscribe(byId("play-id").value, subscription());
  if (!made) return;
  const { id, subscriber } = made;
  byId("play-done").replaceChildren(`Subscribed as ${id}. `, element("a", { href: `#tail/${subscriber}` }, "Follow it live"));
});

on("play-publish", "click", async () => {
  const format = /^\s*[{[]/.test(byId("play-document").value) ? "json" : "xml";
  const headers = { "Content-Type": `application/${format}; charset=utf-8` };
  const { id, matches } = await (await request("documents", { method: "POST", headers, body: byId("play-document").value })).json();
  byId("play-done").textContent = `Published as document ${id}${matches === undefined ? "" : `; subscriptions matched: ${matches}`}.`;
});
