// How feeds, webhooks and bridges are doing, those in trouble first.

import { fill, repeat } from "./actions.js";
import { poll } from "./api.js";
import { age, badge, byId, clock, element, table, trouble } from "./page.js";

/**
 * @typedef {{source: string, state: string, published: number, failures: number, skipped: number, error: ?string, next_poll: ?string}} Feed
 * @typedef {{name: string, webhook: string, status: {state: string, delivered: number, failures: number, error: ?string, next_attempt: ?string, gap: ?number, dead: number, backlog: ?number, backlog_age_seconds: ?number}}} Webhook
 * @typedef {{name: string, url: string, from: string, status: {state: string, received: number, in_flight: number, backlog: ?number, dead: number, gap: ?string, error: ?string}}} Source
 * @typedef {{name: string, url: string, to: string, status: Webhook["status"]}} Outlet
 */

/**
 * @param {Source | Outlet | Webhook} a
 * @param {Source | Outlet | Webhook} b
 * @returns {number}
 */
function troubleFirst(a, b) {
  return Number(Boolean(b.status.error)) - Number(Boolean(a.status.error)) || b.status.dead - a.status.dead || (b.status.backlog ?? 0) - (a.status.backlog ?? 0);
}

const PROGRESS = ["State", "Delivered", "Backlog", "Oldest", "Set aside", "Next try", "Cause"];

/**
 * @param {Webhook["status"]} status
 * @returns {(Node | string)[]}
 */
function progress({ state, delivered, backlog, backlog_age_seconds, dead, next_attempt, error, gap }) {
  const cause = error ?? (gap ? `entries up to ${gap} expired undelivered` : "");
  return [badge(state), delivered.toLocaleString(), backlog?.toLocaleString() ?? "unknown", age(backlog_age_seconds), trouble(dead), clock(next_attempt), cause];
}

/**
 * @param {Source} source
 * @returns {(Node | string)[]}
 */
function sourceRow({ name, url, from, status: { state, received, backlog, dead, error, gap } }) {
  const cause = error ?? (gap ? element("span", {}, "the server had lost the session at ", clock(gap)) : "");
  return [name, url, from, badge(state), received.toLocaleString(), backlog?.toLocaleString() ?? "unknown", trouble(dead), cause];
}

/** @returns {Promise<HTMLElement[]>} */
async function load() {
  /** @type {{feeds: Feed[], webhooks: Webhook[], sources?: Source[], outlets?: Outlet[], reload?: {error: string}}} */
  const { feeds, webhooks, sources = [], outlets = [], reload } = await poll("health");
  const feedRows = feeds.sort((a, b) => b.failures - a.failures || b.skipped - a.skipped).map((feed) => [feed.source, badge(feed.state), feed.published.toLocaleString(), clock(feed.next_poll), feed.error ?? ""]);
  const webhookRows = webhooks.sort(troubleFirst).map(({ name, webhook, status }) => [element("a", { href: `#subscribers/${name}` }, name), webhook, ...progress(status)]);
  const outletRows = outlets.sort(troubleFirst).map(({ name, url, to, status }) => [name, url, to, ...progress(status)]);
  const tables = {
    Feeds: table(["Feed", "State", "Entries", "Next poll", "Cause"], feedRows, "No feeds. Add [[feed]] tables to the config."),
    Webhooks: table(["Subscriber", "URL", ...PROGRESS], webhookRows, "No webhooks."),
    Sources: table(["Name", "Server", "From", "State", "Received", "Backlog", "Set aside", "Cause"], sources.sort(troubleFirst).map(sourceRow), "No sources. Add [[source]] tables to the config."),
    Outlets: table(["Name", "Server", "To", ...PROGRESS], outletRows, "No outlets. Add [[outlet]] tables to the config."),
  };
  const parts = Object.entries(tables).map(([title, rows]) => element("div", { id: title.toLowerCase() }, element("h2", {}, title), rows));
  return [element("p", { class: "bad" }, reload ? `The last reload failed: ${reload.error}` : ""), ...parts];
}

/**
 * @param {AbortSignal} left
 * @returns {Promise<void>}
 */
export function show(left) {
  byId("connections").replaceChildren();
  return repeat(3000, left, () => fill("connections", load));
}
