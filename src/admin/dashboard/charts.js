// The two charts over time.

import { byId, count, empty, show } from "./display.js";

/** @import {Moment} from "./api.js" */
/** @typedef {[number, number]} Point A time and a value. */

const KINDS = /** @type {const} */ (["cached", "fetched", "passed", "failed"]);
const MARGIN = { left: 40, top: 6, bottom: 22 };
const MAX_POINTS = 75;

/** @param {string} tag @param {Record<string, string | number>} attributes @param {string} [text] */
function shape(tag, attributes, text = "") {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.textContent = text;
  return made;
}

/** Requests a second between moments, in steps that stay put as time moves. @param {Moment[]} history @returns {Moment[]} */
function rates(history) {
  const step = 2 * Math.ceil(history.length / MAX_POINTS);
  const kept = history.filter((moment, at) => at === 0 || Math.floor(moment.time / step) > Math.floor(history[at - 1].time / step));
  return kept.slice(1).map((moment, at) => {
    const rate = { ...moment };
    for (const kind of KINDS) rate[kind] = (moment[kind] - kept[at][kind]) / (moment.time - kept[at].time);
    return rate;
  });
}

/** The next round number, whose half is round too. @param {number} value @returns {number} */
function roundUp(value) {
  const magnitude = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return magnitude * ([1, 2, 3, 4, 6, 8].find((multiple) => multiple * magnitude >= value) ?? 10);
}

/**
 * Draws the axes, and returns a function that draws a line or the area under it.
 * @param {string} id @param {Moment[]} moments @param {number} top @param {(value: number) => string} label
 * @returns {(points: Point[], classes: string, filled: boolean) => void}
 */
function plot(id, moments, top, label) {
  const { clientWidth: width, clientHeight: height } = byId(id);
  const [first, last] = [moments[0].time, moments[moments.length - 1].time];
  /** @param {number} time */
  const x = (time) => MARGIN.left + ((time - first) / (last - first)) * (width - MARGIN.left);
  /** @param {number} value */
  const y = (value) => MARGIN.top + (1 - value / top) * (height - MARGIN.top - MARGIN.bottom);
  const svg = shape("svg", { width, height, role: "img", "aria-label": `${id.replace("-", " ")} over time` });
  for (const [part, anchor] of /** @type {const} */ ([[0, "start"], [0.5, "middle"], [1, "end"]])) {
    const [level, time] = [y(top * part), first + (last - first) * part];
    const clock = new Date(time * 1000).toLocaleTimeString("en-GB");
    svg.append(
      shape("line", { x1: MARGIN.left, x2: width, y1: level, y2: level }),
      shape("text", { x: MARGIN.left - 8, y: level + 4, "text-anchor": "end" }, label(top * part)),
      shape("text", { x: x(time), y: height - 4, "text-anchor": anchor }, clock),
    );
  }
  byId(id).replaceChildren(svg);
  return (points, classes, filled) => {
    /** @type {Point[]} */
    const base = filled ? [[points[points.length - 1][0], 0], [points[0][0], 0]] : [];
    const path = [points[0], ...points, ...base].map(([time, value]) => `${x(time).toFixed(1)} ${y(value).toFixed(1)}`);
    svg.append(shape("path", { class: classes, d: `M${path.join("L")}` }));
  };
}

/** @param {Moment} rate @param {number} layers @returns {number} */
const stacked = (rate, layers) => KINDS.slice(0, layers).reduce((total, kind) => total + rate[kind], 0);

/** @param {Moment[]} history */
export function drawCharts(history) {
  const moments = rates(history);
  const busiest = Math.max(0, ...moments.map((rate) => stacked(rate, KINDS.length)));
  if (moments.length < 2 || busiest === 0) {
    for (const id of ["ratio-chart", "traffic-chart"]) show(id, empty("Waiting for traffic."));
    return;
  }

  const drawRatio = plot("ratio-chart", moments, 100, (value) => `${value}%`);
  // Without requests there is no ratio, so the line breaks.
  /** @type {Point[][]} */
  const stretches = [[]];
  for (const rate of moments) {
    const total = stacked(rate, KINDS.length);
    if (total > 0) stretches[stretches.length - 1].push([rate.time, (100 * rate.cached) / total]);
    else stretches.push([]);
  }
  for (const points of stretches.filter((stretch) => stretch.length > 0)) {
    drawRatio(points, "cached wash", true);
    drawRatio(points, "cached stroke", false);
  }

  const drawTraffic = plot("traffic-chart", moments, roundUp(busiest), count);
  for (let layers = KINDS.length; layers > 0; layers--) {
    const kind = KINDS[layers - 1];
    if (moments.some((rate) => rate[kind] > 0)) {
      drawTraffic(moments.map((rate) => [rate.time, stacked(rate, layers)]), `${kind} area`, true);
    }
  }
}
