// The form for one subscription. The Playground and the list of subscriptions share it.

import { on } from "./actions.js";
import { Problem, request } from "./api.js";
import { byId, element, inPageWords, instant, jsonIn, pairsIn } from "./page.js";
import { follow } from "./tail.js";

/** @typedef {Record<string, any>} Stored */

const FIELDS = ["xpath", "subscriber", "select", "version", "namespaces", "variables", "group", "priority", "key", "once_per", "when_changed", "expires", "enabled", "description", "since"];
/** @type {Record<string, (id: string) => unknown>} */
const READERS = {
  namespaces: (id) => pairsIn(id, "="),
  variables: jsonIn,
  priority: jsonIn,
  enabled: jsonIn,
  expires: (id) => instant(byId(id).value),
  since: (id) => instant(byId(id).value),
};

/**
 * The subscription as it was last read or saved. A field that still shows its stored value sends that value, not the text.
 * @type {?{id: string, tag: string, stored: Stored, shown: Record<string, string>}}
 */
let editing = null;

/** @returns {Stored} the fields that are filled in */
export function subscription() {
  const read = (/** @type {string} */ name) => {
    const text = byId(`form-${name}`).value;
    if (!text) return name === "xpath" ? "" : undefined;
    return text === editing?.shown[name] ? editing.stored[name] : (READERS[name]?.(`form-${name}`) ?? text);
  };
  return Object.fromEntries(FIELDS.map((name) => [name, read(name)]));
}

/**
 * @param {string} name
 * @param {any} value
 * @returns {string}
 */
function asText(name, value) {
  if (value === undefined || value === null) return "";
  if (name === "namespaces") return Object.entries(value).map((pair) => pair.join("=")).join("\n");
  return typeof value === "string" ? value : JSON.stringify(value);
}

/**
 * Fills fields from what is stored under an id.
 * @param {string} id
 * @param {string[]} names
 * @param {(stored: Stored) => boolean} isWanted
 * @returns {Promise<boolean>} whether it was wanted
 */
async function load(id, names, isWanted) {
  const response = await request(`subscriptions/${encodeURIComponent(id)}`);
  /** @type {Stored} */
  const stored = { version: "1.0", ...(await response.json()) };
  if (!isWanted(stored)) return false;
  names.forEach((name) => (byId(`form-${name}`).value = asText(name, stored[name])));
  editing = { id, stored, tag: response.headers.get("ETag") ?? "", shown: Object.fromEntries(names.map((name) => [name, byId(`form-${name}`).value])) };
  byId("form-id").value = id;
  byId("form-more").toggleAttribute("open", true);
  return true;
}

/**
 * @param {string} id
 * @returns {Promise<void>}
 */
export async function edit(id) {
  await load(id, FIELDS, () => true);
  byId("form-done").textContent = `Editing ${id}.`;
  byId("form-xpath").focus();
}

/**
 * A new id must be free, and one that is being edited must be as it was read.
 * @param {string} id
 * @returns {Promise<?Response>} null if the id is taken, and the user leaves it
 */
async function put(id) {
  const isEdit = editing?.id === id;
  const headers = Object.fromEntries([isEdit ? ["If-Match", editing?.tag ?? ""] : ["If-None-Match", "*"]]);
  try {
    return await request(`subscriptions/${encodeURIComponent(id)}`, { method: "PUT", headers, body: JSON.stringify(subscription()) });
  } catch (error) {
    if (!(error instanceof Problem) || error.status !== 412) throw error;
    if (!isEdit) return (await merge(id)) ? put(id) : null;
    throw new Problem(412, `${id} has been changed or removed elsewhere, so nothing was saved. Press Edit in the list to read it again, or New.`);
  }
}

/**
 * @param {string} id
 * @returns {Promise<boolean>} whether the user agrees to change what has this id
 */
function merge(id) {
  const empty = FIELDS.filter((name) => !byId(`form-${name}`).value);
  const given = FIELDS.filter((name) => !empty.includes(name)).join(", ");
  return load(id, empty, ({ subscriber, xpath }) => confirm(`The subscriber ${subscriber} already has a subscription ${id}:\n\n${xpath.slice(0, 300)}\n\nReplace its ${given}? Its other fields stay.`));
}

/** @param {string} view */
export function moveFormTo(view) {
  const [form, place] = [byId("form").parentElement, byId(`${view}-form`)];
  if (form && form.parentElement !== place) place.append(form);
}

on("form", "submit", async () => {
  byId("form-done").replaceChildren();
  const response = await put(byId("form-id").value);
  if (!response) return;
  /** @type {{id: string, subscriber: string, warnings?: {message: string}[]}} */
  const { id, subscriber, warnings = [] } = await response.json();
  editing = { stored: {}, shown: {}, ...editing, id, tag: response.headers.get("ETag") ?? "" };
  byId("form-since").value = "";
  if (byId("form").closest("#playground-view")) await follow(subscriber);
  const warned = warnings.map(({ message }) => element("span", { class: "bad" }, ` Warning: ${inPageWords(message)}.`));
  byId("form-done").replaceChildren(`Saved ${id} for ${subscriber}. `, element("a", { href: `#tail/${subscriber}` }, "Follow it live"), ...warned);
  byId("form").dispatchEvent(new Event("saved"));
});

on("form-new", "click", async () => {
  editing = null;
  for (const name of ["id", ...FIELDS]) byId(`form-${name}`).value = "";
  byId("form-done").replaceChildren();
  byId("form-id").focus();
  byId("form-xpath").dispatchEvent(new Event("input"));
});
