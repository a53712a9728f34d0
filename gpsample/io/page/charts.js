// Small SVG charts. A user's text only ever enters the page as a text node.

const FRAME = { width: 260, height: 150, left: 58, right: 252, top: 6, bottom: 130 };

function element(parent, tag, attributes = {}, text = "") {
  const isSvg = tag === "svg" || parent instanceof SVGElement;
  const made = isSvg ? document.createElementNS(SVG, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return parent.appendChild(made);
}
const SVG = document.querySelector("#profiler svg").namespaceURI;

// As gpsample.core.prefixes does it. `span` adds the digits that tell near values apart.
function written(value, unit, digits = 4, span = Infinity) {
  if (!Number.isFinite(value)) return "–";
  const more = Math.max(0, Math.ceil(Math.log10(Math.abs(value) / span))) || 0;
  const rounded = +value.toPrecision(Math.min(digits + more, 15));
  const size = Math.abs(rounded);
  let power = 0;
  if (Object.hasOwn(data.prefixed, unit) && size) {
    const exponent = +rounded.toExponential().split("e")[1];
    power = Math.min(Math.max(Math.floor(exponent / 3) * 3, -15), data.prefixed[unit]);
  }
  const scaled = +(rounded / 10 ** power).toPrecision(14);
  const plain = !scaled || (Math.abs(scaled) >= 1e-4 && Math.abs(scaled) < 1e6);
  return `${plain ? scaled : scaled.toExponential()} ${data.prefixes[power]}${unit}`.trim();
}

// Maps between values and shares of an axis: straight, by logarithms, or by a model's warp.
function scale(low, high, log, stretch) {
  let [forward, inverse] = log ? [Math.log, Math.exp] : [(y) => y, (z) => z];
  if (stretch) {
    const [centre, width, power] = stretch;
    forward = (y) => Math.sinh(power * Math.asinh((y - centre) / width)) / power;
    inverse = (z) => centre + width * Math.sinh(Math.asinh(power * z) / power);
  }
  const start = forward(low);
  const size = forward(high) - start || 1;
  return {
    straight: !log && !stretch,
    share: (value) => (forward(value) - start) / size,
    value: (share) => (share === 0 ? low : share === 1 ? high : inverse(start + share * size)),
  };
}

// The number from `low` to `high` that is a multiple of the largest round step.
function roundest(low, high) {
  if (low <= 0 && high >= 0) return 0;
  for (let power = Math.ceil(Math.log10(Math.max(-low, high))), tries = 15; tries--; power--) {
    for (const step of [1, 0.5, 0.2].map((factor) => factor * 10 ** power)) {
      if (Math.ceil(low / step) * step <= high) return Math.ceil(low / step) * step;
    }
  }
  return low;
}

// About `count` round values: in even steps, or else near even places on the axis.
function ticks(axis, count) {
  const low = axis.value(0);
  const high = axis.value(1);
  if (axis.straight && high > low) {
    const least = (high - low) / (count + 0.5);
    const step = [1, 2, 5, 10].map((factor) => factor * 10 ** Math.floor(Math.log10(least))).find((size) => size >= least);
    const first = Math.ceil(low / step - 1e-9);
    return Array.from({ length: Math.floor(high / step + 1e-9) - first + 1 }, (_, i) => (first + i) * step);
  }
  const near = (i) => roundest(axis.value((i + 0.25) / count), axis.value((i + 0.75) / count));
  return Array.from({ length: count }, (_, i) => near(i));
}

// Empties `svg`, draws its axes and the output's limits, and gives ways to draw in it.
function chart(svg, across, up, labels, output) {
  const { left, right, top, bottom } = FRAME;
  const px = (x) => (left + across.share(x) * (right - left)).toFixed(1);
  const py = (y) => (bottom - Math.min(Math.max(up.share(y), 0), 1) * (bottom - top)).toFixed(1);
  const through = (xs, ys) => xs.flatMap((x, i) => (Number.isNaN(ys[i]) ? [] : `${px(x)},${py(ys[i])}`));
  svg.replaceChildren();
  const unit = Object.hasOwn(data.prefixed, output.unit) ? output.unit : "";
  for (const y of ticks(up, 4)) {
    element(svg, "line", { class: "rule", x1: left, x2: right, y1: py(y), y2: py(y) });
    element(svg, "text", { class: "up", x: left - 4, y: py(y) }, written(y, unit, 12));
  }
  for (const [x, text] of labels) element(svg, "text", { x: px(x), y: bottom + 15 }, text);
  for (const y of output.limits.filter((limit) => limit !== null)) {
    element(svg, "line", { class: "limit", x1: left, x2: right, y1: py(y), y2: py(y) });
  }
  return {
    band(xs, low, high) {
      const points = [...through(xs, low), ...through(xs, high).reverse()];
      element(svg, "polygon", { class: "band", points: points.join(" ") });
    },
    line: (xs, ys, kind) => element(svg, "polyline", { class: kind, points: through(xs, ys).join(" ") }),
    dot(x, y, kind, r, opacity = 1) {
      const inside = Math.abs(across.share(x) - 0.5) < 0.51 && Math.abs(up.share(y) - 0.5) < 0.51;
      if (inside) element(svg, "circle", { class: kind, cx: px(x), cy: py(y), r, opacity });
    },
    // The stretch from `start` to `end`, with a word in it if there is room.
    shade(start, end, word) {
      const [from, to] = [start, end].map((x) => Math.min(Math.max(+px(x), left), right));
      element(svg, "rect", { class: "crash", x: from, width: to - from, y: top, height: bottom - top });
      if (to - from > 45) element(svg, "text", { class: "crashed", x: (from + to) / 2, y: top + 14 }, word);
    },
    cross: (x, opacity) => element(svg, "text", { class: "crashed", x: px(x), y: bottom - 2, opacity }, "×"),
    bar: (x, low, high) => element(svg, "line", { class: "bar", x1: px(x), x2: px(x), y1: py(low), y2: py(high) }),
    upright: (x, kind) => element(svg, "line", { class: kind, x1: px(x), x2: px(x), y1: top, y2: bottom }),
  };
}
