"use strict";
const byId = (id) => document.getElementById(id);
const study = JSON.parse(byId("study").textContent);
const times = (risk, ratio) => (risk === 0 ? 0 : risk * ratio);
const effectFunctions = {
  theta: (p, v) => p + v * (v < 0 ? p : 1 - p),
  rr: times,
  sr: (p, v) => 1 - times(1 - p, v),
  rd: (p, v) => p + v,
  or: (p, v) => (p === 1 || times(p, v) === Infinity ? 1 : times(p, v) / (1 - p + times(p, v))),
};
const predict = (measure, p) =>
  effectFunctions[measure.name](p, measure.value === "inf" ? Infinity : Number(measure.value));
// The patient's risk with treatment, and then its limits if there are any.
const answerAt = (p) => study.answer.map((each) => Math.min(Math.max(predict(each, p), 0), 1));
const hasLimits = study.answer.length > 1;

const round = (value, digits) => Number(value.toPrecision(digits))
  .toLocaleString("en", { maximumSignificantDigits: digits }).replace("-", "−");
// Enough digits to tell a risk from the baseline beside it.
function percent(risk, baseline = risk) {
  const gap = Math.abs(risk - baseline);
  const needed = gap > 1e-12 && risk !== 0 ? Math.floor(Math.log10(Math.abs(risk))) - Math.floor(Math.log10(gap)) + 2 : 3;
  return round(100 * risk, Math.min(Math.max(needed || 3, 3), 9)) + "%";
}

function add(parent, tag, attributes = {}, text = "") {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const element = isSvg ? document.createElementNS(byId("chart").namespaceURI, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

const capitalised = (text) => text.replace(/^[a-z](?![A-Z])/, (letter) => letter.toUpperCase());
const treatment = study.treatment || "treatment";
const treated = `with ${treatment}`;
const untreated = study.control ? `with ${study.control}` : `without ${treatment}`;
const COLOURS = { event: "#333333", none: "#d4d4d4", fewer: "#56B4E9", more: "#D55E00" };

// The patient's answer

function showAnswer(p) {
  const [risk, ...limits] = answerAt(p);
  // Among 1,000 people, a rare event or a small change would round to nothing.
  const smallest = Math.min(p || 1, Math.abs(risk - p) || 1);
  const total = smallest < 0.001 && Math.min(p, 1 - p) < 0.01 ? 10000 : 1000;
  const count = (share) => {
    const gap = total * Math.min(share || 1, 1 - share || 1, Math.abs(risk - p) || 1);
    const decimals = gap >= 1 ? 0 : Math.min(Math.ceil(-Math.log10(gap)), 4);
    return (total * share).toLocaleString("en", { maximumFractionDigits: decimals });
  };
  const among = `in ${total.toLocaleString("en")}`;
  byId("headline").textContent = `${capitalised(study.outcome || "the event")}: ` +
    `${count(p)} ${among} ${untreated}, ${count(risk)} ${study.control ? treated : "with"}.`;
  byId("needed").textContent = numberNeeded(risk - p, limits.map((limit) => limit - p));
  const [low, high] = limits.map((limit) => percent(limit, p));
  const interval = hasLimits ? `${study.level} CI ${low} to ${high}` : "no limits were given";
  byId("answer").textContent = `A risk of ${percent(p)} becomes ${percent(risk, p)} (${interval}).`;
  drawPeople(total, p, risk, (share) => `${count(share)} ${among}`);
}

function numberNeeded(change, limits) {
  const needed = (size) => round(1 / Math.abs(size), Math.abs(size) > 0.01 ? 2 : 3);
  const per = (size) => (size === 0 ? "no change" : `1 ${size < 0 ? "fewer" : "more"} in every ${needed(size)}`);
  if (limits[0] * limits[1] <= 0 && limits[0] !== limits[1]) {
    const best = change ? ` Its best guess, the number needed to treat, is ${per(change)} treated.` : "";
    return `The study does not show that ${treatment} changes the risk.${best} ` +
      `It allows anything from ${per(limits[0])} to ${per(limits[1])}.`;
  }
  if (change === 0) return "At this risk, no change is predicted.";
  const range = limits.length ? ` (${(change < 0 ? limits : [...limits].reverse()).map(needed).join(" to ")})` : "";
  return `That is ${per(change)} treated: the number needed to treat is ${needed(change)}${range}.`;
}

function drawPeople(total, p, risk, describe) {
  const [before, after] = [p, risk].map((share) => Math.round(total * share));
  const across = total === 1000 ? 50 : 125;
  const changed = risk < p ? "fewer" : "more";
  const [fewest, most] = [Math.min(before, after), Math.max(before, after)];
  const arrays = [
    ["without", untreated, p, [["event", 0, before], ["none", before, total]]],
    ["with", treated, risk, [["event", 0, fewest], [changed, fewest, most], ["none", most, total]]],
  ];
  for (const [id, arm, share, groups] of arrays) {
    const figure = add(byId("people"), "figure", { id });
    const caption = `${capitalised(arm)}: ${describe(share)}`;
    add(figure, "figcaption", {}, caption);
    const dots = add(figure, "svg", { viewBox: `-0.5 -0.5 ${across} ${total / across}`, role: "img", "aria-label": caption });
    for (const [kind, start, end] of groups) {
      const d = Array.from({ length: end - start }, (_, i) => `M${(start + i) % across} ${Math.floor((start + i) / across)}h0`);
      add(dots, "path", { class: kind, d: d.join(""), stroke: COLOURS[kind], "stroke-width": 0.78, "stroke-linecap": "round" });
    }
  }
  const legend = {
    event: "has the event",
    [changed]: risk < p ? `would have had it ${untreated}` : `has it only ${treated}`,
    none: "does not have it",
  };
  for (const [kind, text] of Object.entries(legend)) {
    const entry = add(byId("legend"), "span");
    add(entry, "span", { class: "dot", style: `background: ${COLOURS[kind]}` });
    entry.append(text);
  }
}

function showDisagreement(p, byTheta, byOddsRatio) {
  const [smaller, larger] = [byTheta, byOddsRatio].map((risk) => Math.abs(risk - p)).sort((a, b) => a - b);
  const { factor, least, always } = study.disagreement;
  if (larger - smaller >= (larger >= factor * smaller ? least : always)) {
    byId("disagreement").textContent = `This risk is far from that of the study's controls, ${percent(study.controlRisk)}, ` +
      `and the measures disagree here. ${capitalised(treated)}, θ predicts ${percent(byTheta, p)} and the odds ratio ` +
      `${percent(byOddsRatio, p)}. The study cannot say which is right.`;
  }
}

// The comparison of measures

const stroke = (measure) => ({
  fill: "none", stroke: measure.colour, "stroke-dasharray": measure.dashes,
  "stroke-width": measure.name === "theta" ? 6 : 2, "stroke-opacity": measure.name === "theta" ? 0.55 : 1,
});

function roundedUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((step) => step * power >= value * (1 - 1e-9));
}

function ticks([start, end]) {
  const step = roundedUp((end - start) / 5);
  const first = Math.ceil(Math.max(start, 0) / step - 1e-9);
  return Array.from({ length: 7 }, (_, i) => (first + i) * step).filter((tick) => tick <= Math.min(end, 1) + 1e-9);
}

// The axes close in on the end of the scale that the patient is near.
function rangesAround(p) {
  const span = Math.min(roundedUp(2 * Math.max(Math.min(p, 1 - p), 1e-4)), 1);
  const across = p < 0.5 ? [0, span] : [1 - span, 1];
  const held = [...across, ...across.map((end) => predict(study.measures[0], end)), ...study.measures.map((each) => predict(each, p))];
  const [low, high] = [Math.max(Math.min(...held), -span), Math.min(Math.max(...held), 1 + span)];
  const [bottom, top] = [Math.max(low, -0.15), Math.min(high, 1.15)];
  return [across, [bottom - 0.08 * (top - bottom), top + 0.08 * (top - bottom)]];
}

function drawChart(p) {
  const chart = byId("chart");
  const [across, up] = rangesAround(p);
  const x = (risk) => 84 + 346 * (risk - across[0]) / (across[1] - across[0]);
  const y = (risk) => 360 - 350 * Math.min(Math.max((risk - up[0]) / (up[1] - up[0]), -50), 50);
  const grid = Array.from({ length: 401 }, (_, i) => across[0] + (across[1] - across[0]) * (i / 400) ** 2);
  const points = (curve, at = grid) => at.map((each) => `${x(each)},${y(curve(each))}`).join(" ");
  const frame = { x: 78, y: 10, width: 358, height: 350 };
  add(add(chart, "clipPath", { id: "frame" }), "rect", frame);
  const plot = add(chart, "g", { "clip-path": "url(#frame)" });
  for (const [from, to] of [[up[1], 1], [0, up[0]]].filter(([from, to]) => from > to)) {
    add(plot, "rect", { ...frame, y: y(from), height: y(to) - y(from), fill: "#ececec" });
    add(plot, "text", { x: 200, y: (y(from) + y(to)) / 2 + 5, "font-style": "italic" }, "impossible");
  }
  const tickText = (tick) => round(100 * tick, 6) + "%";
  for (const tick of ticks(across)) add(chart, "text", { class: "across", x: x(tick), y: 382, "text-anchor": "middle" }, tickText(tick));
  for (const tick of ticks(up)) add(chart, "text", { x: 74, y: y(tick) + 5, "text-anchor": "end" }, tickText(tick));
  add(chart, "text", { x: 257, y: 410, "text-anchor": "middle" }, "Risk without treatment");
  add(chart, "text", { transform: "translate(13 185) rotate(-90)", "text-anchor": "middle" }, "Risk with treatment");
  add(plot, "polyline", { points: points((each) => each), stroke: "#777", fill: "none" });
  if (hasLimits) {
    const [low, high] = [1, 2].map((limit) => (each) => answerAt(each)[limit]);
    add(plot, "polygon", { points: `${points(low, across)} ${points(high, [...across].reverse())}`, fill: "#0072B2", opacity: 0.13 });
  }
  for (const measure of study.measures) add(plot, "polyline", { points: points((each) => predict(measure, each)), ...stroke(measure) });
  add(plot, "line", { x1: x(p), x2: x(p), y1: 10, y2: 360, stroke: "#222" });
  for (const measure of study.measures) {
    add(plot, "circle", { cx: x(p), cy: y(predict(measure, p)), r: measure.name === "theta" ? 7 : 4, fill: measure.colour, stroke: "#fff" });
  }
}

function fillTable(p) {
  for (const measure of study.measures) {
    const risk = predict(measure, p);
    const impossible = risk < -1e-12 || risk > 1 + 1e-12;
    const row = add(byId("rows"), "tr", { id: measure.name, "data-risk": risk, class: impossible ? "impossible" : "" });
    const name = add(row, "td");
    add(add(name, "svg", { width: 28, height: 8 }), "line", { x1: 0, x2: 28, y1: 4, y2: 4, ...stroke(measure) });
    name.append(measure.label.replace("-", "−"));
    add(row, "td", {}, percent(risk, p) + (impossible ? " (impossible)" : ""));
    add(row, "td", {}, (risk > p ? "+" : "") + round(1000 * (risk - p), 3));
  }
}

// The controls

function show(p) {
  for (const id of ["headline", "needed", "answer", "disagreement", "people", "legend", "chart", "rows"]) byId(id).replaceChildren();
  if (!(p >= 0 && p <= 1)) {
    byId("answer").textContent = "Enter a risk from 0 to 100%.";
    return;
  }
  const by = (name) => predict(study.measures.find((measure) => measure.name === name), p);
  showAnswer(p);
  showDisagreement(p, by("theta"), by("or"));
  drawChart(p);
  fillTable(p);
}

function follow(source, other) {
  source.addEventListener("input", () => {
    if (source.checkValidity() && source.value) other.value = source.value;
    show(source.valueAsNumber / 100);
  });
}

document.title = byId("title").textContent = `${capitalised(treatment)} and your risk of ${study.outcome || "the event"}`;
byId("question").textContent = `Your risk ${untreated}`;
byId("facts").textContent = study.facts.join(". ");
for (const text of study.warnings) add(byId("warnings"), "p", { class: "warning" }, `Warning: ${text}`);
byId("label").textContent = study.label;
byId("meaning").textContent = study.meaning.replace(/ -(?=\d)/g, " −");
byId("note").textContent = `All five measures agree at the study's control risk, ${percent(study.controlRisk)}. ` +
  "RR is the risk ratio, SR the survival ratio, RD the risk difference and OR the odds ratio. " +
  "The grey diagonal is no effect. The interval reflects the study's sampling error alone: " +
  "it assumes that θ carries over, and that the risk without treatment is known.";
byId("baseline").value = byId("slider").value = Number((100 * study.baseline).toPrecision(4));
follow(byId("slider"), byId("baseline"));
follow(byId("baseline"), byId("slider"));
show(study.baseline);
