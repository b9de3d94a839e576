// Shows the view that the address names, as #VIEW, #VIEW/NAME or #VIEW?QUERY.

import { fill, on } from "./actions.js";
import { show as activity } from "./activity.js";
import { poll, useToken } from "./api.js";
import { show as archive } from "./archive.js";
import { show as health } from "./health.js";
import { byId } from "./page.js";
import { show as playground } from "./playground.js";
import { show as subscribers } from "./subscribers.js";
import { show as subscriptions } from "./subscriptions.js";
import { forget, show as tail } from "./tail.js";

/** @type {Map<string, (left: AbortSignal, argument: string) => Promise<unknown>>} */
const views = new Map(Object.entries({ playground, subscriptions, subscribers, tail, activity, health, archive }));
let leaving = new AbortController();

function route() {
  const [, asked = "", argument = ""] = /^#(\w*)[/?]?(.*)/.exec(location.hash) ?? [];
  const name = views.has(asked) ? asked : "playground";
  leaving.abort();
  leaving = new AbortController();
  views.forEach((_, view) => (byId(`${view}-view`).hidden = view !== name));
  document.querySelectorAll("nav a").forEach((link) => (link.ariaCurrent = link.getAttribute("href") === `#${name}` ? "page" : null));
  views.get(name)?.(leaving.signal, argument);
}

/** @returns {Promise<string[]>} */
async function aboutToken() {
  /** @type {{name: string, scope: string, subscriber: ?string, xpath_version: string}} */
  const { name, scope, subscriber, xpath_version: version } = await poll("token");
  document.querySelectorAll(".default-version").forEach((option) => (option.textContent = `${version}, the default`));
  if (subscriber) byId("tail-name").value ||= subscriber;
  return [name !== "anonymous" ? `Accepted: ${scope}${subscriber ? ` as ${subscriber}` : ""}` : "No token is needed"];
}

on("token-form", "submit", async () => {
  useToken(byId("token").value.trim());
  forget();
  document.querySelectorAll(".answer").forEach((answer) => answer.replaceChildren());
  document.querySelectorAll(".problem").forEach((problem) => problem.remove());
  fill("token-state", aboutToken);
  route();
});
byId("token").value = sessionStorage.getItem("token") ?? "";
addEventListener("hashchange", route);
fill("token-state", aboutToken);
route();
