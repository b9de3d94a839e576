// One subscriber's events as they come. They are fetched, since EventSource cannot send a token.

import { byId, clock, element, excerpt, on, repeat, request, shownItem } from "./page.js";

/** @typedef {{id: number, matches: string[], document?: string, selected?: Record<string, unknown[]>, source?: string, time: string, gap?: boolean, budget?: string, subscriptions?: string[], detail?: string}} Delivery */

const MOST_SHOWN = 100;
let following = new AbortController();

/**
 * @param {Delivery} event
 * @returns {HTMLElement}
 */
function item({ id, matches, document: text, selected = {}, source, time, gap, budget, subscriptions = [], detail }) {
  if (gap) return element("li", { class: "bad" }, `Gap: ${detail}`);
  const when = element("time", { class: "quiet", datetime: time }, clock(time));
  if (budget) return element("li", { class: "bad" }, when, ` Budget: ${detail}: ${subscriptions.join(", ")}`);
  const texts = [...Object.values(selected).map((all) => all.map(shownItem).join("\n")), ...(text === undefined ? [] : [text])];
  const about = ` matched ${matches.slice(0, 50).join(", ")}${matches.length > 50 ? ", …" : ""}${source ? `, from ${source}` : ""}`;
  return element("li", {}, when, " ", element("strong", {}, `Document ${id}`), about, ...texts.slice(0, 10).map(excerpt));
}

/** @returns {Promise<void>} */
async function follow() {
  following.abort();
  following = new AbortController();
  const { signal } = following;
  const [name, list] = [byId("tail-name").value, byId("tail-events")];
  let after = byId("tail-replay").checked ? "0" : "";
  list.replaceChildren();
  repeat(1000, signal, async () => {
    byId("tail-state").textContent = "Connecting…";
    const response = await request(`subscribers/${encodeURIComponent(name)}/events?times=true${after && `&after=${after}`}`, { signal });
    byId("problem").hidden = true;
    byId("tail-state").textContent = `Following ${name}. The newest ${MOST_SHOWN} are shown.`;
    const reader = response.body?.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    for (let piece = await reader?.read(); piece && !piece.done; piece = await reader?.read()) {
      const events = (unfinished + piece.value).split("\n\n");
      unfinished = events.pop() ?? "";
      for (const event of events.slice(-MOST_SHOWN)) {
        after = /^id: (\d+)$/m.exec(event)?.[1] ?? after;
        const data = /^data: (.*)$/m.exec(event);
        if (data) list.prepend(item(JSON.parse(data[1])));
      }
      [...list.children].slice(MOST_SHOWN).forEach((old) => old.remove());
    }
  });
}

/** @returns {Promise<void>} */
async function stop() {
  following.abort();
  byId("tail-state").textContent = "Stopped.";
}

/**
 * The tail goes on while other views are open, so that one can publish and come back.
 * @param {AbortSignal} _left
 * @param {string} name
 * @returns {Promise<void>}
 */
export async function show(_left, name) {
  if (!name) return;
  byId("tail-name").value = name;
  await follow();
}

on("tail-form", "submit", follow);
on("tail-stop", "click", stop);
