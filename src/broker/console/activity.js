// Rates and latencies, sampled each second while the view is open.

import { fill, repeat } from "./actions.js";
import { poll } from "./api.js";
import { byId, element, table } from "./page.js";

/**
 * @typedef {{p50: ?number, p99: ?number}} Latency
 * @typedef {{subscriptions: number, documents: number, deliveries: number, errors: Record<string, number>, publish_seconds: Latency}} Status
 */

const SAMPLES = 90;
const [WIDTH, HEIGHT, TOP, BOTTOM] = [520, 200, 22, 178];

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 * @returns {SVGElement}
 */
function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => made.setAttribute(name, String(value)));
  made.append(...children);
  return made;
}

/**
 * @param {number} value
 * @returns {string}
 */
function rounded(value) {
  return value.toLocaleString(undefined, { maximumSignificantDigits: 3 });
}

/**
 * @param {string} title
 * @param {Record<string, number[]>} series
 * @returns {HTMLElement}
 */
function chart(title, series) {
  const peak = Math.max(...Object.values(series).flat(), 0) || 1;
  const unit = 10 ** Math.floor(Math.log10(peak));
  const most = Math.ceil(peak / unit) * unit;
  const y = (/** @type {number} */ value) => BOTTOM - (value / most) * (BOTTOM - TOP);
  const grid = [0, most / 2, most].flatMap((value) => [shape("line", { x1: 0, x2: WIDTH, y1: y(value), y2: y(value) }), shape("text", { x: 6, y: y(value) - 5 }, rounded(value))]);
  const lines = Object.values(series).map((values, at) =>
    shape("polyline", { class: `series-${at}`, points: values.map((value, time) => `${WIDTH - ((values.length - 1 - time) * WIDTH) / SAMPLES},${y(value)}`).join(" ") }),
  );
  const ends = [shape("text", { x: 6, y: HEIGHT - 6 }, `${SAMPLES} s ago`), shape("text", { x: WIDTH - 6, y: HEIGHT - 6, "text-anchor": "end" }, "now")];
  const legend = Object.entries(series).map(([name, values], at) => element("span", { class: `series-${at}` }, `${name} ${rounded(values.at(-1) ?? 0)}`));
  const picture = shape("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": title }, ...grid, ...ends, ...lines);
  return element("figure", {}, element("figcaption", {}, element("strong", {}, title), ...legend), picture);
}

/**
 * @param {AbortSignal} left
 * @returns {Promise<void>}
 */
export async function show(left) {
  /** @type {(Status & {time: number})[]} */
  let samples = [];
  const rate = (/** @type {"documents" | "deliveries"} */ name) =>
    samples.slice(1).map((sample, at) => Math.max(0, (1000 * (sample[name] - samples[at][name])) / (sample.time - samples[at].time)));
  const latency = (/** @type {"p50" | "p99"} */ name) => samples.map((sample) => 1000 * (sample.publish_seconds[name] ?? 0));
  const load = async () => {
    /** @type {Status} */
    const status = await poll("status");
    samples = [...samples.slice(-SAMPLES), { ...status, time: performance.now() }];
    const totals = Object.entries({ Subscriptions: status.subscriptions, Documents: status.documents, Deliveries: status.deliveries });
    const charts = [chart("Per second", { documents: rate("documents"), deliveries: rate("deliveries") }), chart("Publish to durable, in ms", { p50: latency("p50"), p99: latency("p99") })];
    return [
      element("dl", {}, ...totals.map(([name, count]) => element("div", {}, element("dt", {}, name), element("dd", {}, count.toLocaleString())))),
      element("p", { class: "quiet" }, "Documents, deliveries and errors are counted since this process started."),
      element("div", { class: "columns" }, ...charts),
      element("h2", {}, "Errors"),
      table(["Cause", "Count"], Object.entries(status.errors).map(([cause, count]) => [cause, count.toLocaleString()]), "None."),
    ];
  };
  byId("figures").replaceChildren();
  await repeat(1000, left, () => fill("figures", load));
}
