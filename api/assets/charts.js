// The overview's charts. The server gives only counters: this tab samples them and keeps the history.

const INTERVAL = 2000;
const WINDOW = 300_000;
const SHORTEST_WINDOW = 30_000;
const SVG = "http://www.w3.org/2000/svg";

/** @typedef {"published" | "delivered" | "failed" | "backlog" | "latency"} Name */
/** @typedef {{process: string, time: number} & Record<Name, number>} Sample Latency is a sum, in ms. */
/** @typedef {[time: number, value: number]} Point */

const number = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });
const storageKey = `belfry pulses ${location.pathname} ${document.getElementById("charts")?.dataset.project}`;

/** @param {Name} name @param {number} value */
function format(name, value) {
  if (name === "latency") return value < 1000 ? `${number.format(value)} ms` : `${number.format(value / 1000)} s`;
  return number.format(value) + (name === "backlog" ? "" : "/s");
}

/**
 * Behind a load balancer, samples come from many nodes. Each is compared with the previous one from its node.
 * @param {Sample[]} samples
 * @param {Name} name
 * @returns {Point[]}
 */
function series(samples, name) {
  /** @type {Map<string, Sample>} */
  const latest = new Map();
  return samples.flatMap((sample) => {
    const before = latest.get(sample.process);
    latest.set(sample.process, sample);
    if (name === "backlog") return [[sample.time, sample.backlog]];
    if (!before) return [];
    const per = name === "latency" ? sample.delivered - before.delivered : (sample.time - before.time) / 1000;
    return per > 0 ? [[sample.time, Math.max(0, sample[name] - before[name]) / per]] : [];
  });
}

/** @param {string} tag @param {Record<string, string>} attributes */
function shape(tag, attributes) {
  const element = document.createElementNS(SVG, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return element;
}

/** @param {Element} figure @param {Sample[]} samples */
function draw(figure, samples) {
  const name = /** @type {Name} */ (figure.getAttribute("data-chart"));
  const points = series(samples, name);
  const end = samples.at(-1)?.time ?? 0;
  const span = Math.max(SHORTEST_WINDOW, end - (samples[1]?.time ?? end));
  const peak = Math.max(0, ...points.map(([, value]) => value));
  const coordinates = points.map(([time, value]) => [
    Math.max(0, 100 - ((end - time) / span) * 100),
    100 - (value / (peak || 1)) * 95,
  ]);
  const period = span < 90_000 ? `${Math.round(span / 1000)} s` : `${Math.round(span / 60_000)} min`;
  const caption = `Peak ${format(name, peak)} in ${period}`;
  const chart = shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" });
  const [last, value] = [points.at(-1), figure.querySelector("strong")];
  if (last && value) {
    value.textContent = format(name, last[1]);
    // A value also covers the interval before it, which makes a single point visible.
    coordinates.unshift([Math.max(0, coordinates[0][0] - (INTERVAL / span) * 100), coordinates[0][1]]);
    const line = coordinates.join(" ");
    chart.append(
      shape("polygon", { class: "area", points: `${coordinates[0][0]},100 ${line} ${coordinates.at(-1)?.[0]},100` }),
      shape("polyline", { class: "line", points: line }),
    );
  }
  const [total, newest] = [figure.querySelector(".total"), samples.at(-1)];
  if (total && newest) total.textContent = newest[name].toLocaleString("en");
  for (const old of figure.querySelectorAll("svg, .scale")) old.remove();
  const scale = Object.assign(document.createElement("small"), { className: "scale" });
  scale.textContent = last ? caption : "No data yet";
  figure.append(chart, scale);
}

/** @type {Sample[]} */
let samples = JSON.parse(sessionStorage.getItem(storageKey) ?? "[]");

async function takeSample() {
  const reply = await fetch("pulse");
  if (!reply.ok || reply.redirected) throw new Error(`The server answered ${reply.status}.`);
  /** @type {Sample} */
  const sample = await reply.json();
  samples = [...samples.filter(({ time }) => time > sample.time - WINDOW), sample];
  sessionStorage.setItem(storageKey, JSON.stringify(samples));
}

for (;;) {
  const worked = await takeSample().then(() => true, () => false);
  document.getElementById("offline")?.toggleAttribute("hidden", worked);
  for (const figure of document.querySelectorAll("[data-chart]")) draw(figure, samples);
  await new Promise((resolve) => setTimeout(resolve, INTERVAL));
}
