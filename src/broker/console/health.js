// How feeds and webhooks are doing, those in trouble first.

import { byId, call, element, repeat, table } from "./page.js";

/**
 * @typedef {{source: string, state: string, published: number, failures: number, skipped: number, error: ?string, next_poll: ?string}} Feed
 * @typedef {{name: string, webhook: string, status: {state: string, delivered: number, failures: number, error: ?string, next_attempt: ?string, gap: ?number}}} Webhook
 */

/**
 * @param {{state: string, failures: number}} status
 * @returns {HTMLElement}
 */
function badge({ state, failures }) {
  return element("strong", { class: failures || state === "damaged" ? "bad" : "good" }, state);
}

/**
 * @param {?string} time
 * @returns {string}
 */
function clock(time) {
  return time ? new Date(time).toLocaleTimeString() : "";
}

/**
 * @param {AbortSignal} left
 * @returns {Promise<void>}
 */
export function show(left) {
  return repeat(3000, left, async () => {
    /** @type {{feeds: Feed[], webhooks: Webhook[]}} */
    const { feeds, webhooks } = await call("health");
    const feedRows = feeds.sort((a, b) => b.failures - a.failures || b.skipped - a.skipped).map((feed) => [feed.source, badge(feed), feed.published.toLocaleString(), clock(feed.next_poll), feed.error ?? ""]);
    byId("feeds").replaceChildren(table(["Feed", "State", "Entries", "Next poll", "Cause"], feedRows, "No feeds. Add [[feed]] tables to the config."));
    const webhookRows = webhooks
      .sort((a, b) => b.status.failures - a.status.failures)
      .map(({ name, webhook, status }) => {
        const cause = status.error ?? (status.gap ? `events up to ${status.gap} expired undelivered` : "");
        return [name, webhook, badge(status), status.delivered.toLocaleString(), clock(status.next_attempt), cause];
      });
    byId("webhooks").replaceChildren(table(["Subscriber", "URL", "State", "Delivered", "Next try", "Cause"], webhookRows, "No webhooks."));
  });
}
