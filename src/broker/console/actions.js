// Running what the user asks for: once, with any error beside its cause, and with no old answer left standing.

import { byId, element, inPageWords, update } from "./page.js";

/** @type {WeakSet<Element>} */
const busy = new WeakSet();

/**
 * Shows an error after an element, or takes the one that is there away.
 * @param {Element} cause
 * @param {unknown} [error]
 */
export function report(cause, error) {
  const old = cause.nextElementSibling?.matches(".problem") ? cause.nextElementSibling : null;
  if (!(error instanceof Error) || error.name === "AbortError") return old?.remove();
  const silence = error.name === "TimeoutError" ? "The broker has not answered." : error instanceof TypeError && `The request failed: ${error.message}`;
  const [message, ...excerpt] = (silence || error.message).split("\n");
  const subject = cause.matches("button[aria-label]") ? `${cause.ariaLabel}: ` : "";
  const lines = element("pre", { tabindex: "0" }, ...excerpt.join("\n").split(/(\^)$/).filter(Boolean).map((part) => (part === "^" ? element("strong", {}, part) : part)));
  const shown = element("div", { class: "problem", role: "alert" }, subject + inPageWords(message), lines);
  if (old?.isEqualNode(shown)) return;
  old?.remove();
  cause.after(shown);
  lines.scrollLeft = (lines.querySelector("strong")?.offsetLeft ?? 0) - lines.clientWidth / 2;
}

/**
 * Runs an action unless it is running already. Its error stays until it is run again.
 * @param {Element} cause
 * @param {() => Promise<unknown>} action
 * @returns {Promise<void>}
 */
export async function attempt(cause, action) {
  if (busy.has(cause)) return;
  busy.add(cause);
  report(cause);
  await action().catch((error) => report(cause, error));
  busy.delete(cause);
}

/**
 * @param {string} id
 * @param {"submit" | "click"} type
 * @param {() => Promise<unknown>} action
 */
export function on(id, type, action) {
  byId(id).addEventListener(type, (event) => {
    event.preventDefault();
    attempt(byId(id), action);
  });
}

/**
 * @param {string} text
 * @param {string} label says what it acts on. A refresh keeps a button that has the same.
 * @param {() => Promise<unknown>} action
 * @returns {HTMLElement}
 */
export function button(text, label, action) {
  const made = element("button", { "aria-label": label }, text);
  made.addEventListener("click", () => attempt(made, action));
  return made;
}

/**
 * Runs an action once typing in any of the fields has paused.
 * @param {string[]} ids
 * @param {() => unknown} action
 */
export function onTyping(ids, action) {
  let timer = 0;
  for (const id of ids) {
    byId(id).addEventListener("input", () => {
      clearTimeout(timer);
      timer = setTimeout(action, 250);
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
    await action();
    await new Promise((resume) => setTimeout(resume, milliseconds));
  }
}

/** @type {Map<string, number>} */
const turns = new Map();

/**
 * Fills an element with what is loaded. A failure empties it, and a load that a later one has overtaken does nothing.
 * @param {string} id
 * @param {() => Promise<(Node | string)[]>} load
 * @returns {Promise<void>}
 */
export async function fill(id, load) {
  const turn = (turns.get(id) ?? 0) + 1;
  turns.set(id, turn);
  const [content, error] = await load().then((loaded) => [loaded], (failure) => [[], failure]);
  if (turn !== turns.get(id)) return;
  update(id, ...content);
  report(byId(id), error);
}

/**
 * Fills an element a page at a time, with Previous and Next.
 * @param {string} id
 * @param {(after: string) => Promise<{content: Node[], next: ?(string | number), isEmpty: boolean}>} load
 * @returns {{refresh: () => Promise<void>, restart: () => Promise<void>}}
 */
export function pager(id, load) {
  /** Where each page up to this one starts. */
  let starts = [""];
  let next = "";
  const turnTo = (/** @type {string[]} */ pages) => {
    starts = pages;
    return fill(id, async () => {
      let page = await load(pages[pages.length - 1]);
      while (page.isEmpty && !page.next && pages.length > 1) {
        pages.pop();
        page = await load(pages[pages.length - 1]);
      }
      if (pages === starts) next = String(page.next ?? "");
      const previous = button("Previous", `Previous page of ${id}`, () => turnTo(starts.slice(0, -1)));
      const following = button("Next", `Next page of ${id}`, () => turnTo([...starts, next]));
      previous.toggleAttribute("disabled", pages.length === 1);
      following.toggleAttribute("disabled", !page.next);
      const bar = element("div", { class: "row pages" }, previous, following, element("span", { class: "quiet" }, `Page ${pages.length}`));
      return [element("div", {}, ...page.content), ...(page.next || pages.length > 1 ? [bar] : [])];
    });
  };
  return { refresh: () => turnTo(starts), restart: () => turnTo([""]) };
}

// The first click of a double click may have been answered already, or have brought another button under the pointer.
addEventListener(
  "click",
  (event) => {
    if (event.detail > 1 && event.target instanceof HTMLButtonElement && !event.target.closest(".pages")) {
      event.preventDefault();
      event.stopPropagation();
    }
  },
  { capture: true },
);
