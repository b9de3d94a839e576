// One subscriber's events as they come. They are fetched, since EventSource cannot send a token.

import { on, repeat, report } from "./actions.js";
import { parameters, poll, request } from "./api.js";
import { contentsOf } from "./documents.js";
import { byId, clock, element } from "./page.js";

/** @typedef {import("./documents.js").Contents & {id: number, matches: string[], source?: string, time: string, gap?: boolean, budget?: string, subscriptions?: string[], detail?: string}} Delivery */

const MOST_SHOWN = 100;
/** The broker sends a comment after every ten idle seconds. */
const LONGEST_SILENCE = 25000;
let following = new AbortController();
/** Whose events are in the list, and the position of the last. */
let shown = { name: "", after: "" };

/**
 * @param {Delivery} event
 * @returns {HTMLElement}
 */
function item(event) {
  const { id, matches, source, time, gap, budget, subscriptions = [], detail } = event;
  if (gap) return element("li", { class: "bad" }, `Gap: ${detail}`);
  const when = clock(time);
  if (budget) return element("li", { class: "bad" }, when, ` Budget: ${detail}: ${subscriptions.join(", ")}`);
  const about = ` matched ${matches.slice(0, 50).join(", ") || "nothing"}${matches.length > 50 ? ", …" : ""}${source ? `, from ${source}` : ""}`;
  return element("li", {}, when, " ", element("strong", {}, `Document ${id}`), about, ...contentsOf(id, event));
}

/**
 * Reads one connection to its end.
 * @param {AbortSignal} stopped
 * @param {() => void} connected
 * @returns {Promise<void>}
 */
async function listen(stopped, connected) {
  const [{ name }, list, silence] = [shown, byId("tail-events"), new AbortController()];
  const watch = () => setTimeout(() => silence.abort(new DOMException("", "TimeoutError")), LONGEST_SILENCE);
  let timer = watch();
  /** @type {{total: number}} */
  const { total } = await poll(`subscriptions?${parameters({ subscriber: name, limit: "1" })}`);
  const response = await request(`subscribers/${encodeURIComponent(name)}/events?${parameters({ times: "true", after: shown.after })}`, { signal: AbortSignal.any([stopped, silence.signal]) });
  report(byId("tail-state"));
  const state = total ? `Following ${name}. The newest ${MOST_SHOWN} are shown.` : `${name} has no subscriptions. Is the name right? It is watched in case it gets some.`;
  const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
  byId("tail-state").textContent = state;
  connected();
  let unfinished = "";
  for (let piece = await reader?.read(); piece && !piece.done && !stopped.aborted; piece = await reader?.read()) {
    clearTimeout(timer);
    timer = watch();
    const events = (unfinished + piece.value).split("\n\n");
    unfinished = events.pop() ?? "";
    for (const event of events.slice(-MOST_SHOWN)) {
      shown.after = /(?:^|\n)id: (\d+)/.exec(event)?.[1] ?? shown.after;
      const data = /(?:^|\n)data: ([^\n]*)/.exec(event);
      if (data) list.prepend(item(JSON.parse(data[1])));
      byId("tail-state").textContent = /^: ?(waiting:.*)/.exec(event)?.[1] ?? state;
    }
    [...list.children].slice(MOST_SHOWN).forEach((old) => old.remove());
  }
}

/**
 * Goes on after what is in the list, if that is this subscriber's. It goes on while other views are open too.
 * @param {string} name
 * @param {boolean} [isReplay]
 * @returns {Promise<void>} settled once it has connected, or failed to
 */
export function follow(name, isReplay = false) {
  following.abort();
  following = new AbortController();
  const { signal } = following;
  if (isReplay || name !== shown.name) {
    shown = { name, after: isReplay ? "0" : "" };
    byId("tail-events").replaceChildren();
  }
  byId("tail-name").value = name;
  byId("tail-state").textContent = "Connecting…";
  return new Promise((tried) =>
    repeat(1000, signal, async () => {
      const error = await listen(signal, tried).catch((failure) => failure);
      tried();
      if (signal.aborted) return;
      byId("tail-state").textContent = "Not connected. Trying again…";
      report(byId("tail-state"), error);
    }),
  );
}

/** Stops, and drops the position. */
export function forget() {
  following.abort();
  shown = { name: "", after: "" };
}

/**
 * @param {AbortSignal} _left
 * @param {string} name
 * @returns {Promise<void>}
 */
export async function show(_left, name) {
  if (name && name !== shown.name) await follow(name);
  else if (shown.name) history.replaceState(null, "", `#tail/${encodeURIComponent(shown.name)}`);
}

on("tail-form", "submit", async () => {
  const name = byId("tail-name").value.trim();
  history.replaceState(null, "", `#tail/${encodeURIComponent(name)}`);
  follow(name, byId("tail-replay").checked);
  byId("tail-replay").checked = false;
});
on("tail-stop", "click", async () => {
  following.abort();
  byId("tail-state").textContent = "Stopped. Follow goes on from here.";
  report(byId("tail-state"));
});
