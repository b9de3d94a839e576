// How feeds, webhooks and bridges are doing, those in trouble first.

import { age, badge, byId, call, clock, element, repeat, table } from "./page.js";

/**
 * @typedef {{source: string, state: string, published: number, failures: number, skipped: number, error: ?string, next_poll: ?string}} Feed
 * @typedef {{name: string, webhook: string, status: {state: string, delivered: number, failures: number, error: ?string, next_attempt: ?string, gap: ?number, backlog: ?number, backlog_age_seconds: ?number}}} Webhook
 * @typedef {{name: string, url: string, from: string, status: {state: string, received: number, in_flight: number, backlog: ?number, dead: number, gap: ?string, error: ?string}}} Source
 * @typedef {{name: string, url: string, to: string, status: Webhook["status"] & {dead: number}}} Outlet
 */

/**
 * @param {Source | Outlet} a
 * @param {Source | Outlet} b
 * @returns {number}
 */
function troubleFirst(a, b) {
  return Number(b.status.error !== null) - Number(a.status.error !== null) || b.status.dead - a.status.dead;
}

/**
 * @param {Source[]} sources
 * @param {Outlet[]} outlets
 */
function showBridges(sources, outlets) {
  const sourceRows = sources
    .sort(troubleFirst)
    .map(({ name, url, from, status }) => [name, url, from, badge(status.state), status.received.toLocaleString(), status.backlog?.toLocaleString() ?? "unknown", status.dead.toLocaleString(), status.error ?? (status.gap ? `the server had lost the session at ${clock(status.gap)}` : "")]);
  byId("sources").replaceChildren(table(["Name", "Server", "From", "State", "Received", "Backlog", "Set aside", "Cause"], sourceRows, "No sources. Add [[source]] tables to the config."));
  const outletRows = outlets.sort(troubleFirst).map(({ name, url, to, status }) => {
    const cause = status.error ?? (status.gap ? `entries up to ${status.gap} expired undelivered` : "");
    return [name, url, to, badge(status.state), status.delivered.toLocaleString(), status.backlog?.toLocaleString() ?? "unknown", age(status.backlog_age_seconds), status.dead.toLocaleString(), cause];
  });
  byId("outlets").replaceChildren(table(["Name", "Server", "To", "State", "Delivered", "Backlog", "Oldest", "Set aside", "Cause"], outletRows, "No outlets. Add [[outlet]] tables to the config."));
}

/**
 * @param {AbortSignal} left
 * @returns {Promise<void>}
 */
export function show(left) {
  return repeat(3000, left, async () => {
    /** @type {{feeds: Feed[], webhooks: Webhook[], sources?: Source[], outlets?: Outlet[]}} */
    const { feeds, webhooks, sources = [], outlets = [] } = await call("health");
    const feedRows = feeds.sort((a, b) => b.failures - a.failures || b.skipped - a.skipped).map((feed) => [feed.source, badge(feed.state), feed.published.toLocaleString(), clock(feed.next_poll), feed.error ?? ""]);
    byId("feeds").replaceChildren(table(["Feed", "State", "Entries", "Next poll", "Cause"], feedRows, "No feeds. Add [[feed]] tables to the config."));
    const webhookRows = webhooks
      .sort((a, b) => b.status.failures - a.status.failures || (b.status.backlog ?? 0) - (a.status.backlog ?? 0))
      .map(({ name, webhook, status }) => {
        const cause = status.error ?? (status.gap ? `events up to ${status.gap} expired undelivered` : "");
        const link = element("a", { href: `#subscribers/${name}` }, name);
        return [link, webhook, badge(status.state), status.delivered.toLocaleString(), status.backlog?.toLocaleString() ?? "unknown", age(status.backlog_age_seconds), clock(status.next_attempt), cause];
      });
    byId("webhooks").replaceChildren(table(["Subscriber", "URL", "State", "Delivered", "Backlog", "Oldest", "Next try", "Cause"], webhookRows, "No webhooks."));
    showBridges(sources, outlets);
  });
}
