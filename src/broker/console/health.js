// How feeds and webhooks are doing, those in trouble first.

import { age, badge, byId, call, clock, element, repeat, table } from "./page.js";

/**
 * @typedef {{source: string, state: string, published: number, failures: number, skipped: number, error: ?string, next_poll: ?string}} Feed
 * @typedef {{name: string, webhook: string, status: {state: string, delivered: number, failures: number, error: ?string, next_attempt: ?string, gap: ?number, backlog: ?number, backlog_age_seconds: ?number}}} Webhook
 */

/**
 * @param {AbortSignal} left
 * @returns {Promise<void>}
 */
export function show(left) {
  return repeat(3000, left, async () => {
    /** @type {{feeds: Feed[], webhooks: Webhook[]}} */
    const { feeds, webhooks } = await call("health");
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
  });
}
