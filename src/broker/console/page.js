// What all views share. Text reaches the page only as text nodes, never as markup.

/** @typedef {Node | string} Content */

/**
 * @param {string} id
 * @returns {HTMLInputElement} typed as the richest element that views look up
 */
export function byId(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes
 * @param {Content[]} children
 * @returns {HTMLElement}
 */
export function element(tag, attributes, ...children) {
  const made = document.createElement(tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, value));
  made.append(...children);
  return made;
}

/**
 * @param {string[]} headings
 * @param {Content[][]} rows
 * @param {string} whenEmpty
 * @returns {HTMLElement}
 */
export function table(headings, rows, whenEmpty) {
  if (rows.length === 0) return element("p", { class: "quiet" }, whenEmpty);
  const head = element("tr", {}, ...headings.map((heading) => element("th", { scope: "col" }, heading)));
  const body = rows.map((row) => element("tr", {}, ...row.map((cell, at) => element("td", { "data-label": headings[at] }, cell))));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...body));
}

/**
 * A document or a selection, cut short so that a huge one cannot freeze the page.
 * @param {string} text
 * @returns {HTMLElement}
 */
export function excerpt(text) {
  const most = 20000;
  return element("pre", { tabindex: "0" }, text.length > most ? `${text.slice(0, most)}…` : text);
}

/**
 * A subscriber's or a feed's state. The API's "paused" is a webhook that is still being retried.
 * @param {string} state
 * @returns {HTMLElement}
 */
export function badge(state) {
  return element("strong", { class: ["ok", "waiting", "standby"].includes(state) ? "good" : "bad" }, state === "paused" ? "retrying" : state);
}

/**
 * The time of day, with the date unless that is today's.
 * @param {?string} time
 * @returns {string}
 */
export function clock(time) {
  if (!time) return "";
  const date = new Date(time);
  return date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString() : date.toLocaleString();
}

/**
 * @param {?number} seconds
 * @returns {string}
 */
export function age(seconds) {
  if (!seconds) return "";
  const [unit, length] = Object.entries({ d: 86400, h: 3600, min: 60 }).find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return `${Math.round(seconds / length)} ${unit}`;
}

/**
 * One selected item: a string as it is, and any other value as JSON.
 * @param {unknown} item
 * @returns {string}
 */
export function shownItem(item) {
  return typeof item === "string" ? item : JSON.stringify(item);
}

/** A problem document from the broker. */
export class Problem extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(status === 401 ? `${detail}\nEnter a token at the top of the page.` : detail);
    this.status = status;
  }
}

/**
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<Response>}
 */
export async function request(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`v1/${path}`, { ...options, headers: { ...options.headers, ...(token ? { Authorization: `Bearer ${token}` } : {}) } });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  throw new Problem(response.status, problem.detail);
}

/**
 * @template T
 * @param {string} path
 * @param {string} [method]
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(path, method = "GET", body = undefined) {
  return (await request(path, { method, body: body && JSON.stringify(body) })).json();
}

/**
 * Makes a subscription. One that has the id already is replaced only if the user agrees.
 * @template T
 * @param {string} id
 * @param {object} fields
 * @returns {Promise<?T>} the broker's answer, or null if the user declined
 */
export async function subscribe(id, fields) {
  const path = `subscriptions/${encodeURIComponent(id)}`;
  try {
    return await (await request(path, { method: "PUT", headers: { "If-None-Match": "*" }, body: JSON.stringify(fields) })).json();
  } catch (error) {
    if (!(error instanceof Problem) || error.status !== 412) throw error;
  }
  /** @type {{subscriber: string, xpath: string}} */
  const { subscriber, xpath } = await call(path);
  return confirm(`The subscriber ${subscriber} already has a subscription ${id}:\n\n${xpath.slice(0, 300)}\n\nReplace it?`) ? call(path, "PUT", fields) : null;
}

/**
 * Runs an action, and shows why it failed.
 * @param {() => Promise<unknown>} action
 * @returns {Promise<void>}
 */
export async function attempt(action) {
  try {
    await action();
    byId("problem").hidden = true;
  } catch (error) {
    if (error instanceof Error && error.name !== "AbortError") {
      byId("problem").textContent = error.message;
      byId("problem").hidden = false;
    }
  }
}

/**
 * @param {string} id
 * @param {"submit" | "click" | "change"} type
 * @param {() => Promise<unknown>} action
 */
export function on(id, type, action) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    attempt(action);
  });
}

/**
 * Runs an action once typing in any of the fields has paused.
 * @param {string[]} ids
 * @param {() => Promise<unknown>} action
 */
export function onTyping(ids, action) {
  let timer = 0;
  for (const id of ids) {
    byId(id).addEventListener("input", () => {
      clearTimeout(timer);
      timer = setTimeout(() => attempt(action), 250);
    });
  }
}

/**
 * Runs an action now, and again after each pause until the view is left.
 * @param {number} milliseconds
 * @param {AbortSignal} left
 * @param {() => Promise<unknown>} action
 */
export async function repeat(milliseconds, left, action) {
  while (!left.aborted) {
    await attempt(action);
    await new Promise((resume) => setTimeout(resume, milliseconds));
  }
}

/**
 * The variables in a field. What is no JSON goes to the broker as a string, which it refuses with the reason.
 * @param {string} id
 * @returns {unknown}
 */
export function variablesIn(id) {
  const text = byId(id).value.trim();
  try {
    return text ? JSON.parse(text) : undefined;
  } catch {
    return text;
  }
}
