// The subscriptions, a page at a time. The broker does the searching.

import { attempt, byId, call, element, on, onTyping, request, subscribe, table, variablesIn } from "./page.js";

/** @typedef {{id: string, xpath: string, variables?: object, subscriber: string, matches: number, file?: boolean, suspended?: string}} Subscription */

/** The id after which each page up to this one starts. */
let starts = [""];
let next = "";
let latest = 0;

/**
 * @param {Subscription} subscription
 * @returns {(Node | string)[]}
 */
function row({ id, xpath, variables, subscriber, matches, file, suspended }) {
  const remove = element("button", { "aria-label": `Remove ${id}` }, "Remove");
  remove.addEventListener("click", () =>
    attempt(async () => {
      if (!confirm(`Remove the subscription ${id} of ${subscriber}?`)) return;
      await request(`subscriptions/${id}`, { method: "DELETE" });
      byId("search").focus();
      await show();
    }),
  );
  const follow = element("a", { href: `#tail/${subscriber}` }, subscriber);
  const name = suspended ? element("span", {}, `${id} `, element("a", { class: "bad", href: `#subscribers/${subscriber}` }, "suspended")) : id;
  const values = variables ? [element("span", { class: "quiet" }, ` with ${JSON.stringify(variables).slice(0, 200)}`)] : [];
  return [name, element("code", {}, xpath, ...values), follow, matches.toLocaleString(), file ? element("span", { class: "quiet" }, "from a file") : remove];
}

/** @returns {Promise<void>} */
export async function show() {
  const turn = ++latest;
  const query = new URLSearchParams({ search: byId("search").value, after: starts[starts.length - 1], limit: "50" });
  /** @type {{subscriptions: Subscription[], total: number, next: ?string}} */
  const page = await call(`subscriptions?${query}`);
  if (turn !== latest) return;
  next = page.next ?? "";
  byId("list-count").textContent = `${page.total.toLocaleString()} in all, page ${starts.length}`;
  byId("list").replaceChildren(table(["Id", "XPath", "Subscriber", "Matches", ""], page.subscriptions.map(row), "No subscriptions."));
  byId("list-previous").disabled = starts.length === 1;
  byId("list-next").disabled = !next;
}

/**
 * @param {string[]} pages
 * @returns {Promise<void>}
 */
function turnTo(pages) {
  starts = pages;
  return show();
}

onTyping(["search"], () => turnTo([""]));
on("list-previous", "click", () => turnTo(starts.slice(0, -1)));
on("list-next", "click", () => turnTo([...starts, next]));
on("add-form", "submit", async () => {
  const body = { xpath: byId("add-xpath").value, variables: variablesIn("add-variables"), version: byId("add-version").value, subscriber: byId("add-subscriber").value || undefined };
  /** @type {?{warnings?: {message: string}[]}} */
  const made = await subscribe(byId("add-id").value, body);
  if (!made) return;
  const { warnings = [] } = made;
  byId("add-warnings").textContent = warnings.map(({ message }) => `Warning: ${message}.`).join(" ");
  byId("search").value = byId("add-id").value;
  await turnTo([""]);
});
