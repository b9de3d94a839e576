// The subscribers, a page at a time: their backlog, their suspensions, and what their webhooks have set aside.

import { Problem, age, attempt, badge, byId, call, clock, element, excerpt, on, onTyping, repeat, table } from "./page.js";

/**
 * @typedef {{detail: string, subscriptions: string[], count: number, time: string}} Notice
 * @typedef {{state: string, error?: ?string, backlog: ?number, backlog_age_seconds: ?number, dead: number, suspended: string[], notices: Notice[]}} Status
 * @typedef {{name: string, webhook: ?string, subscriptions: number, status: Status}} Subscriber
 * @typedef {{id: number, number: number, attempts: number, error: string, set_aside_at: string, queued: boolean, document?: string, selected?: object}} SetAside
 */

const MOST_SET_ASIDE = 20;
/** The name after which each page up to this one starts. */
let starts = [""];
let next = "";
let chosen = "";
let latest = 0;

/**
 * Leaves the page alone if it would look the same, so that a refresh takes nobody's focus or selection.
 * @param {string} id
 * @param {Node[]} children
 */
function update(id, ...children) {
  const made = byId(id).cloneNode();
  children.forEach((child) => made.appendChild(child));
  if (!made.isEqualNode(byId(id))) byId(id).replaceChildren(...made.childNodes);
}

/**
 * @param {number} count
 * @returns {Node | string}
 */
function trouble(count) {
  return count ? element("strong", { class: "bad" }, count.toLocaleString()) : "";
}

/**
 * @param {Subscriber} subscriber
 * @returns {(Node | string)[]}
 */
function row({ name, webhook, subscriptions, status }) {
  const backlog = webhook ? (status.backlog?.toLocaleString() ?? "unknown") : element("span", { class: "quiet" }, "no webhook");
  const link = element("a", { href: `#subscribers/${name}` }, name);
  return [link, badge(status.state), subscriptions.toLocaleString(), trouble(status.suspended.length), backlog, age(status.backlog_age_seconds), trouble(status.dead)];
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
  const again = element("button", { "aria-label": `Send ${what} again` }, query ? "Send again" : "Send all again");
  const remove = element("button", { "aria-label": `Delete ${what}` }, query ? "Delete" : "Delete all");
  const act = (/** @type {string} */ path, /** @type {string} */ method) => attempt(() => call(`subscribers/${name}/${path}${query}`, method).then(refresh));
  again.addEventListener("click", () => act("dead/retry", "POST"));
  remove.addEventListener("click", () => confirm(`Delete ${what} for good? The webhook of ${name} has not confirmed it.`) && act("dead", "DELETE"));
  return element("span", { class: "actions" }, again, remove);
}

/**
 * @param {string} name
 * @returns {Promise<Node[]>}
 */
async function setAside(name) {
  /** @type {{deliveries: SetAside[], total: number}} */
  const { deliveries, total } = await call(`subscribers/${name}/dead?limit=${MOST_SET_ASIDE}`);
  const item = (/** @type {SetAside} */ { id, number, attempts, error, set_aside_at: time, queued, document: text, selected }) => {
    const about = ` at ${clock(time)}, after ${attempts} ${attempts === 1 ? "attempt" : "attempts"}: ${error} `;
    const buttons = queued ? element("span", { class: "quiet" }, "It is queued to be sent again.") : actions(name, `delivery ${number}`, `?number=${number}`);
    return element("li", {}, element("strong", {}, `Document ${id}`), about, buttons, excerpt(text ?? JSON.stringify(selected)));
  };
  const count = total > MOST_SET_ASIDE ? `The oldest ${MOST_SET_ASIDE} of ${total.toLocaleString()}. ` : "";
  return [element("h3", {}, "Set aside"), element("p", {}, count, actions(name, "all that is set aside", "")), element("ol", {}, ...deliveries.map(item))];
}

/**
 * @param {string} name
 * @returns {Promise<Node[]>}
 */
async function details(name) {
  const follow = element("a", { href: `#tail/${name}` }, "Follow it live");
  /** @type {?Subscriber} */
  const found = await call(`subscribers/${name}`).catch((error) => (error instanceof Problem && error.status === 404 ? null : Promise.reject(error)));
  if (!found) return [element("h2", {}, name), element("p", {}, "It has no webhook, and has never passed its budget. ", follow)];
  const { suspended, notices, error, dead } = found.status;
  const noticeRows = notices.map(({ time, detail, subscriptions, count }) => [element("time", { datetime: time }, clock(time)), detail, some(subscriptions, count)]);
  return [
    element("h2", {}, name),
    element("p", {}, found.webhook ? `Webhook: ${found.webhook}. ` : "", ...(error ? [element("span", { class: "bad" }, `Last error: ${error}. `)] : []), follow),
    ...(suspended.length ? [element("h3", {}, "Suspended"), element("p", {}, `${some(suspended, suspended.length)}. Each runs again once it is replaced.`)] : []),
    ...(notices.length ? [element("h3", {}, "Over budget"), table(["Time", "What happened", "Subscriptions"], noticeRows, "")] : []),
    ...(dead ? await setAside(name) : []),
  ];
}

/** @returns {Promise<void>} */
async function refresh() {
  const turn = ++latest;
  const query = new URLSearchParams({ search: byId("subscribers-search").value, after: starts[starts.length - 1], limit: "25" });
  if (byId("subscribers-only").value) query.set("only", byId("subscribers-only").value);
  /** @type {[{subscribers: Subscriber[], total: number, next: ?string}, Node[]]} */
  const [page, shown] = await Promise.all([call(`subscribers?${query}`), chosen ? details(chosen) : []]);
  if (turn !== latest) return;
  next = page.next ?? "";
  byId("subscribers-count").textContent = `${page.total.toLocaleString()} in all, page ${starts.length}`;
  update("subscribers", table(["Subscriber", "State", "Subscriptions", "Suspended", "Backlog", "Oldest", "Set aside"], page.subscribers.map(row), "No subscribers."));
  update("subscriber", ...shown);
  byId("subscribers-previous").disabled = starts.length === 1;
  byId("subscribers-next").disabled = !next;
}

/**
 * @param {AbortSignal} left
 * @param {string} name
 * @returns {Promise<void>}
 */
export async function show(left, name) {
  chosen = encodeURIComponent(name);
  if (chosen) await refresh().then(() => byId("subscriber").scrollIntoView({ block: "nearest" }));
  await repeat(3000, left, refresh);
}

/**
 * @param {string[]} pages
 * @returns {Promise<void>}
 */
function turnTo(pages) {
  starts = pages;
  return refresh();
}

onTyping(["subscribers-search", "subscribers-only"], () => turnTo([""]));
on("subscribers-previous", "click", () => turnTo(starts.slice(0, -1)));
on("subscribers-next", "click", () => turnTo([...starts, next]));
