// Shows the view that the address names.

import { show as activity } from "./activity.js";
import { show as archive } from "./archive.js";
import { show as health } from "./health.js";
import { attempt, byId, on } from "./page.js";
import { show as playground } from "./playground.js";
import { show as subscribers } from "./subscribers.js";
import { show as subscriptions } from "./subscriptions.js";
import { show as tail } from "./tail.js";

/** @type {Map<string, (left: AbortSignal, argument: string) => Promise<unknown>>} */
const views = new Map(Object.entries({ playground, subscriptions, subscribers, tail, activity, health, archive }));
let leaving = new AbortController();

/** @returns {Promise<unknown>} */
async function route() {
  const [asked, argument = ""] = location.hash.slice(1).split("/");
  const name = views.has(asked) ? asked : "playground";
  leaving.abort();
  leaving = new AbortController();
  byId("problem").hidden = true;
  views.forEach((_, view) => (byId(`${view}-view`).hidden = view !== name));
  document.querySelectorAll("nav a").forEach((link) => (link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null));
  return views.get(name)?.(leaving.signal, argument);
}

on("token-form", "submit", () => {
  sessionStorage.setItem("token", byId("token").value.trim());
  return route();
});
byId("token").value = sessionStorage.getItem("token") ?? "";
addEventListener("hashchange", () => attempt(route));
attempt(route);
