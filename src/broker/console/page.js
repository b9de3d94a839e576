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
  const body = rows.map((row) => element("tr", {}, ...row.map((cell, at) => element("td", { "data-label": headings[at], class: typeof cell === "string" && /^\S{0,12}$/.test(cell) ? "word" : "" }, cell))));
  return element("table", {}, element("thead", {}, head), element("tbody", {}, ...body));
}

/**
 * A subscriber's or a feed's state. The API's "paused" is a webhook that is still being retried.
 * @param {string} state
 * @returns {HTMLElement}
 */
export function badge(state) {
  return element("strong", { class: ["ok", "waiting", "standby"].includes(state) ? "word good" : "word bad" }, state === "paused" ? "retrying" : state);
}

/**
 * The time of day, with the date unless that is today's.
 * @param {?string} time
 * @returns {Content}
 */
export function clock(time) {
  if (!time) return "";
  const date = new Date(time);
  return element("time", { datetime: time, class: "quiet" }, date.toDateString() === new Date().toDateString() ? date.toLocaleTimeString() : date.toLocaleString());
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
 * A count that should be 0.
 * @param {number} count
 * @returns {Content}
 */
export function trouble(count) {
  return count ? element("strong", { class: "word bad" }, count.toLocaleString()) : "0";
}

/**
 * Changes only the nodes that differ, and leaves errors where they are.
 * @param {Node} old
 * @param {Node} made
 */
function patch(old, made) {
  const present = [...old.childNodes].filter((child) => !(child instanceof Element && child.matches(".problem")));
  const wanted = [...made.childNodes];
  wanted.forEach((child, at) => {
    if (!present[at]) old.appendChild(child);
    else if (present[at].cloneNode().isEqualNode(child.cloneNode())) patch(present[at], child);
    else present[at].replaceWith(child);
  });
  present.slice(wanted.length).forEach((child) => child.remove());
}

/**
 * Gives an element new contents, without taking anybody's focus or selected text.
 * @param {string} id
 * @param {Content[]} children
 */
export function update(id, ...children) {
  const [place, focused] = [byId(id), document.activeElement];
  patch(place, element("div", {}, ...children));
  if (!focused || focused.isConnected) return;
  const successor = [...place.querySelectorAll("a, button")].find((each) => each.isEqualNode(focused)) ?? place.querySelector(".pages button:enabled");
  if (successor instanceof HTMLElement) successor.focus({ preventScroll: true });
}

/** @type {[RegExp, string][]} */
const FLAGS = [
  [/--xpath-version 3\.1(, or version = "3\.1"( on the subscription)?)?/g, "the field “Version”"],
  [/--var, or among the subscription's variables/g, "the field “Variables”"],
  [/--default-ns '\*'[^)]*/g, "the line =* in the field “Namespaces”"],
  [/--ns '([^']*)'/g, "the line $1 in the field “Namespaces”"],
  [/use --concat|read several with --lines or --concat/g, "take them one at a time"],
  [/--lenient/g, "a broker that runs with --lenient"],
];

/**
 * The broker's messages name the flags of the command line.
 * @param {string} message
 * @returns {string}
 */
export function inPageWords(message) {
  return FLAGS.reduce((text, [flag, field]) => text.replace(flag, field), message);
}

/**
 * Times are shown in the browser's zone, so one that names no zone is taken in it. Anything else is left as it is.
 * @param {string} text
 * @returns {string}
 */
export function instant(text) {
  const [, day, time = "00:00"] = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d)?))?$/.exec(text.trim()) ?? [];
  return (day && new Date(`${day}T${time}`).toJSON()) || text;
}

/**
 * The value in a field. What is no JSON goes to the broker as a string, which it refuses with the reason.
 * @param {string} id
 * @returns {unknown}
 */
export function jsonIn(id) {
  try {
    return JSON.parse(byId(id).value);
  } catch {
    return byId(id).value;
  }
}

/**
 * The names and values in a field that has one of each on a line.
 * @param {string} id
 * @param {string} separator
 * @returns {Record<string, string>}
 */
export function pairsIn(id, separator) {
  const pair = (/** @type {string} */ line) => {
    const at = line.indexOf(separator);
    if (at < 0) throw new Error(`The line “${line}” has no ${separator} between a name and a value.`);
    return [line.slice(0, at).trim(), line.slice(at + 1).trim()];
  };
  return Object.fromEntries(byId(id).value.split("\n").filter((line) => line.trim()).map(pair));
}
