// The subscribers, a page at a time: their backlog, their suspensions, and what their webhooks have set aside.

import { button, fill, onTyping, pager, repeat } from "./actions.js";
import { Problem, call, parameters, poll } from "./api.js";
import { contentsOf } from "./documents.js";
import { age, badge, byId, clock, element, table, trouble } from "./page.js";

/**
 * @typedef {{detail: string, subscriptions: string[], count: number, time: string}} Notice
 * @typedef {{state: string, error?: ?string, backlog: ?number, backlog_age_seconds: ?number, dead: number, suspended: string[], notices: Notice[]}} Status
 * @typedef {{name: string, webhook: ?string, subscriptions: number, status: Status}} Subscriber
 * @typedef {import("./documents.js").Contents & {id: number, number: number, attempts: number, error: string, set_aside_at: string, queued: boolean}} SetAside
 */

let chosen = "";
let hasSetAside = false;

/**
 * @param {Subscriber} subscriber
 * @returns {(Node | string)[]}
 */
function row({ name, webhook, subscriptions, status }) {
  const backlog = webhook ? (status.backlog?.toLocaleString() ?? "unknown") : element("span", { class: "quiet" }, "no webhook");
  const link = element("a", { href: `#subscribers/${name}` }, name);
  return [link, badge(status.state), element("a", { class: "word", href: `#subscriptions/${name}` }, subscriptions.toLocaleString()), trouble(status.suspended.length), backlog, age(status.backlog_age_seconds), trouble(status.dead)];
}

/**
 * @param {string[]} ids
 * @param {number} count
 * @returns {string}
 */
function some(ids, count) {
  const most = 12;
  return ids.slice(0, most).join(", ") + (count > most ? ` and ${(count - most).toLocaleString()} more` : "");
}

/**
 * Buttons that send again, or delete, what is set aside.
 * @param {string} name
 * @param {string} what
 * @param {string} query
 * @returns {HTMLElement}
 */
function actions(name, what, query) {
  const act = (/** @type {string} */ path, /** @type {string} */ method) => call(`subscribers/${name}/${path}${query}`, method).then(refresh);
  const again = button(query ? "Send again" : "Send all again", `Send ${what} of ${name} again`, () => act("dead/retry", "POST"));
  const remove = button(query ? "Delete" : "Delete all", `Delete ${what} of ${name}`, async () => confirm(`Delete ${what} for good? The webhook of ${name} has not confirmed it.`) && act("dead", "DELETE"));
  return element("span", { class: "actions" }, again, remove);
}

const setAside = pager("set-aside", async (after) => {
  const name = chosen;
  if (!name || !hasSetAside) return { content: [], next: null, isEmpty: true };
  /** @type {{deliveries: SetAside[], total: number, next: ?number}} */
  const { deliveries, total, next } = await poll(`subscribers/${name}/dead?${parameters({ after, limit: "20" })}`);
  const item = (/** @type {SetAside} */ delivery) => {
    const { id, number, attempts, error, set_aside_at: time, queued } = delivery;
    const buttons = queued ? element("span", { class: "quiet" }, "It is queued to be sent again.") : actions(name, `delivery ${number}`, `?number=${number}`);
    return element("li", {}, element("strong", {}, `Document ${id}`), " at ", clock(time), `, after ${attempts} ${attempts === 1 ? "attempt" : "attempts"}: ${error} `, buttons, ...contentsOf(id, delivery));
  };
  const content = [element("h3", {}, "Set aside"), element("p", {}, `${total.toLocaleString()} in all, oldest first. `, actions(name, "all set-aside deliveries", "")), element("ol", {}, ...deliveries.map(item))];
  return { content, next, isEmpty: !deliveries.length };
});

/** @returns {Promise<Node[]>} */
async function details() {
  const name = chosen;
  /** @type {?Subscriber} */
  const found = name ? await poll(`subscribers/${name}`).catch((error) => (error instanceof Problem && error.status === 404 ? null : Promise.reject(error))) : null;
  hasSetAside = Boolean(found?.status.dead);
  const [title, follow] = [element("h2", {}, name), element("a", { href: `#tail/${name}` }, "Follow it live")];
  if (!found) return name ? [title, element("p", {}, "It has no webhook, and has never passed its budget. ", follow)] : [];
  const { state, suspended, notices, error } = found.status;
  const enable = button("Enable the webhook", `Enable the webhook of ${name}`, () => call(`subscribers/${name}`, "PUT", { enabled: true }).then(refresh));
  const noticeRows = notices.map(({ time, detail, subscriptions, count }) => [clock(time), detail, some(subscriptions, count)]);
  return [
    title,
    element("p", {}, found.webhook ? `Webhook: ${found.webhook}. ` : "", element("span", { class: "bad" }, error ? `Last error: ${error}. ` : ""), follow),
    ...(state === "disabled" ? [enable] : []),
    ...(suspended.length ? [element("h3", {}, "Suspended"), element("p", {}, `${some(suspended, suspended.length)}. Each runs again once it is replaced.`)] : []),
    ...(notices.length ? [element("h3", {}, "Over budget"), table(["Time", "What happened", "Subscriptions"], noticeRows, "")] : []),
  ];
}

const pages = pager("subscribers", async (after) => {
  /** @type {{subscribers: Subscriber[], total: number, next: ?string}} */
  const { subscribers, total, next } = await poll(`subscribers?${parameters({ search: byId("subscribers-search").value, only: byId("subscribers-only").value, after, limit: "25" })}`);
  const rows = table(["Subscriber", "State", "Subscriptions", "Suspended", "Backlog", "Oldest", "Set aside"], subscribers.map(row), "No subscribers.");
  return { content: [element("p", { class: "quiet", role: "status" }, `${total.toLocaleString()} in all`), rows], next, isEmpty: !subscribers.length };
});

/** @returns {Promise<unknown>} */
function refresh() {
  return Promise.all([pages.refresh(), fill("subscriber", details).then(setAside.refresh)]);
}

/**
 * @param {AbortSignal} left
 * @param {string} name
 * @returns {Promise<void>}
 */
export async function show(left, name) {
  [chosen, hasSetAside] = [encodeURIComponent(name), false];
  byId("subscriber").replaceChildren();
  await setAside.restart();
  if (chosen) await refresh().then(() => byId("subscriber").scrollIntoView({ block: "nearest" }));
  await repeat(3000, left, refresh);
}

onTyping(["subscribers-search", "subscribers-only"], pages.restart);
