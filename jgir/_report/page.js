// Draws each canvas from the page's data, and zooms them all together. It never handles a name.
"use strict";
const unpack = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0)).buffer;
const data = JSON.parse(document.getElementById("data").textContent, (_, value) =>
  value?.packed === undefined ? value : new window[value.type](unpack(value.packed)));
const { x, colours, whole } = data;
const GUTTER = 58, AXIS = 20, DAY = 864e5;
const TIME_STEPS = [1, 2, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200];
let view = whole;

function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return [1, 2, 5, 10].find((factor) => factor * power >= least) * power;
}

function multiples(step, low, high) {
  const first = Math.ceil(low / step), count = Math.floor(high / step) - first + 1;
  return Array.from({ length: Math.min(count, 40) }, (_, i) => (first + i) * step || 0);
}

function figure(value) {
  const text = value.toLocaleString("en", { maximumSignificantDigits: 12 });
  return text.length > 9 && Math.abs(Math.log10(Math.abs(value))) > 4
    ? Number(value.toPrecision(12)).toExponential() : text;
}

const stamp = (time) => new Date(time).toISOString().replace("T", " ");

function timeTicks(room) {
  const least = (view[1] - view[0]) / room;
  if (!data.dated || least < 500) {
    const step = Math.max(roundStep(least), data.untimed || data.dated ? 1 : 0);
    return multiples(step, ...view).map((t) => [t, data.dated ? stamp(t).slice(14, 23) : figure(t)]);
  }
  const step = 1000 * TIME_STEPS.find((s) => 1000 * s >= least) || DAY * roundStep(Math.max(least / DAY, 1));
  const part = (t) => (t % DAY ? [11, step < 6e4 ? 19 : 16] : [0, 10]);
  return multiples(step, ...view).map((t) => [t, stamp(t).slice(...part(t))]);
}

const gutter = (canvas) => (data.plots[canvas.dataset.plot].curves ? GUTTER : 0);

function draw(canvas) {
  const plot = data.plots[canvas.dataset.plot], left = gutter(canvas);
  const width = canvas.clientWidth, height = canvas.clientHeight, foot = height - (plot.cells ? 0 : AXIS);
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  const across = (t) => left + ((t - view[0]) / (view[1] - view[0])) * (width - left);
  const box = (colour, ...place) => { pen.fillStyle = colour; pen.fillRect(...place); };
  const write = (text, ...place) => { pen.fillStyle = colours.text; pen.fillText(text, ...place); };
  const band = (colour, from, to) => {
    if (to < view[0] || from > view[1]) return;
    const start = Math.max(left, Math.floor(across(from)));
    box(colour, start, 0, Math.max(Math.min(Math.ceil(across(to)), width) - start, 2), foot);
  };
  for (const [kind, edges] of Object.entries(plot.bands ?? {}))
    for (let i = 0; i < edges.length; i += 2) band(colours[kind], edges[i], edges[i + 1]);
  const edge = (i, side) => x[i] + side * Math.min(Math.abs(x[i + side] - x[i]) || data.step, 10 * data.step) / 2;
  // The worst cells come last, so that none is painted over where many share a pixel.
  if (plot.cells) return data.levels.forEach((colour, level) => plot.cells.forEach((own, i) =>
    own === level && band(colour, edge(i, -1), edge(i, 1))));
  for (const [t, text] of timeTicks((width - left) / 70)) {
    const size = pen.measureText(text).width;
    box(colours.grid, across(t), 0, 1, foot + 4);
    if (across(t) + size / 2 < width) write(text, Math.max(0, across(t) - size / 2), foot + 15);
  }
  if (!plot.curves) return;

  const bend = plot.threshold ? Math.asinh : (value) => value;
  let [low, high] = plot.threshold ? [0, 1.2] : [Infinity, -Infinity];
  for (const values of plot.curves.flatMap((curve) => curve.values))
    values.forEach((value, i) => {
      if (x[i] >= view[0] && x[i] <= view[1] && Number.isFinite(value))
        [low, high] = [Math.min(low, value), Math.max(high, value)];
    });
  if (low > high) return write("no values", width / 2, foot / 2);
  if (low === high) [low, high] = [low - 1, high + 1];
  const up = (value) => foot - 6 - ((bend(value) - bend(low)) / (bend(high) - bend(low))) * (foot - 12);
  const { offset = 0 } = plot, decades = Math.log10(high);
  const ticks = plot.threshold
    ? [0, ...multiples(Math.ceil(decades / 4), 0, decades).map((power) => 10 ** power)]
    : multiples(roundStep((high - low) / 5), low + offset, high + offset);
  pen.textAlign = "right";
  for (const tick of ticks) {
    box(colours.grid, left, up(tick - offset), width, 1);
    write(figure(tick), left - 5, up(tick - offset) + 4, left - 5);
  }
  pen.rect(left, 0, width, foot);
  pen.clip();
  pen.lineCap = pen.lineJoin = "round";
  for (const { colour, values: [least, most = least] } of plot.curves) {
    [pen.fillStyle, pen.strokeStyle] = [`${colour}44`, colour];
    least.forEach((value, i) => {
      if (!Number.isFinite(value) || x[i] < view[0] || x[i - 1] > view[1]) return;
      // The band from the bin before, or a dot where there is none.
      const j = Number.isFinite(least[i - 1]) ? i - 1 : i;
      const [from, to] = [across(x[j]) - (j === i), across(x[i])];
      pen.beginPath();
      for (const [at, end] of [[from, least[j]], [to, value], [to, most[i]], [from, most[j]]])
        pen.lineTo(at, up(end));
      pen.closePath();
      pen.fill();
      pen.stroke();
    });
  }
  if (plot.threshold) for (let at = left; at < width; at += 9) box(colours.text, at, up(1), 5, 1.5);
}

function show(from, to) {
  const span = Math.min(Math.max(to - from, 8 * data.step), whole[1] - whole[0]);
  const start = Math.max(whole[0], Math.min((from + to - span) / 2, whole[1] - span));
  view = [start, start + span];
  const spelt = (t) => (data.dated ? stamp(t).slice(0, span < 6e5 ? 19 : 16) : figure(Number(t.toFixed(Math.max(0, Math.min(20, 3 - Math.log10(span)))))));
  const ends = [Math.max(view[0], data.ends[0]), Math.min(view[1], data.ends[1])];
  document.getElementById("view").textContent = ends.map((t) => spelt(data.untimed ? Math.round(t) : t)).join(" to ");
  for (const canvas of document.querySelectorAll("canvas")) if (canvas.clientWidth) draw(canvas);
}

// A control gives the new ends as shares of the present view, or as times.
const share = (part) => view[0] + part * (view[1] - view[0]);
for (const control of document.querySelectorAll("[data-shares], [data-times]"))
  control.onclick = () => {
    const { shares, times } = control.dataset;
    show(...(shares ? JSON.parse(shares).map(share) : JSON.parse(times)));
  };

for (const canvas of document.querySelectorAll("canvas")) {
  const marker = document.getElementById("marker").style, left = gutter(canvas);
  const time = (at) => share((at - canvas.getBoundingClientRect().left - left) / (canvas.clientWidth - left));
  canvas.onpointerdown = ({ clientX: start, pointerId }) => {
    canvas.setPointerCapture(pointerId);
    canvas.onpointermove = ({ clientX: at }) =>
      Object.assign(marker, { left: `${Math.min(start, at)}px`, width: `${Math.abs(at - start)}px` });
    canvas.onpointerup = canvas.onpointercancel = ({ clientX: end, type }) => {
      canvas.onpointermove = canvas.onpointerup = canvas.onpointercancel = null;
      marker.width = 0;
      if (type === "pointerup" && Math.abs(end - start) > 5)
        show(time(Math.min(start, end)), time(Math.max(start, end)));
    };
  };
}

const redraw = () => show(...view);
addEventListener("resize", redraw);
addEventListener("toggle", redraw, true);
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details")) folded.open = true;
  redraw();
});
redraw();
