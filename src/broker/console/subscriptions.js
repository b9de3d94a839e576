// The subscriptions, a page at a time. The broker does the searching.

import { button, onTyping, pager } from "./actions.js";
import { call, parameters, request } from "./api.js";
import { edit, moveFormTo } from "./form.js";
import { byId, clock, element, table } from "./page.js";

/** @typedef {{id: string, xpath: string, variables?: object, subscriber: string, select?: string, group?: string, priority?: number, once_per?: string, enabled?: boolean, description?: string, matches: number, last_matched: ?string, file?: boolean, suspended?: string}} Subscription */

/**
 * @param {Subscription} subscription
 * @returns {(Node | string)[]}
 */
function row({ id, xpath, variables, subscriber, select, group, priority = 0, once_per, enabled, description, matches, last_matched, file, suspended }) {
  const remove = button("Remove", `Remove ${id} of ${subscriber}`, async () => {
    if (!confirm(`Remove the subscription ${id} of ${subscriber}?`)) return;
    await request(`subscriptions/${id}`, { method: "DELETE" });
    byId("search").focus();
    await pages.refresh();
  });
  const name = suspended ? element("span", {}, `${id} `, element("a", { class: "bad word", href: `#subscribers/${subscriber}` }, "suspended")) : id;
  const notes = [
    enabled === false && "disabled",
    variables && `with ${JSON.stringify(variables).slice(0, 200)}`,
    select && `selects ${select}`,
    group && `priority ${priority} in the group ${group}`,
    once_per && `once per ${once_per}`,
    description,
  ];
  const about = element("div", {}, element("code", {}, xpath), element("div", { class: "quiet" }, notes.filter(Boolean).join("; ")));
  const actions = file ? element("span", { class: "quiet" }, "from a file") : element("span", { class: "actions" }, button("Edit", `Edit ${id}`, () => edit(id)), remove);
  return [name, about, element("a", { href: `#tail/${subscriber}` }, subscriber), matches.toLocaleString(), clock(last_matched), actions];
}

const pages = pager("subscriptions", async (after) => {
  /** @type {{subscriptions: Subscription[], total: number, next: ?string}} */
  const { subscriptions, total, next } = await call(`subscriptions?${parameters({ search: byId("search").value, subscriber: byId("search-subscriber").value.trim(), after, limit: "50" })}`);
  const count = element("p", { class: "quiet", role: "status" }, `${total.toLocaleString()} in all. Matches are counted since this process started.`);
  return { content: [count, table(["Id", "XPath", "Subscriber", "Matches", "Last matched", ""], subscriptions.map(row), "No subscriptions.")], next, isEmpty: !subscriptions.length };
});

/**
 * @param {AbortSignal} _left
 * @param {string} subscriber
 * @returns {Promise<void>}
 */
export function show(_left, subscriber) {
  moveFormTo("subscriptions");
  if (!subscriber) return pages.refresh();
  byId("search-subscriber").value = subscriber;
  return pages.restart();
}

onTyping(["search", "search-subscriber"], pages.restart);
byId("form").addEventListener("saved", () => {
  if (byId("subscriptions-view").hidden) return;
  [byId("search").value, byId("search-subscriber").value] = [byId("form-id").value, ""];
  pages.restart();
});
