// The profiler: a slider for each input, which moves a cut through every output.

const STEPS = 41; // points along a cut
const FADE = 0.3; // the distance from a cut, in ranges, at which a sample has mostly faded

const root = document.getElementById("profiler");
const { inputs, outputs } = data;
const numbers = outputs.filter((output) => !output.axis);
const curves = outputs.filter((output) => output.axis);
const prepare = predictor(data.instructions);
const placesOf = (output) => [...output.places, output.median ?? output.places[0]];
const predictAll = prepare([data.flag, ...outputs.flatMap(placesOf)]);
const predictCut = prepare([data.flag, ...numbers.flatMap(placesOf)]);
const samples = unpacked(data.samples);
let x = [...data.start]; // with each choice as its index, which is where it is drawn

for (const input of inputs) {
  const margin = input.options ? 0.3 : 0;
  input.axis = scale(input.low - margin, input.high + margin, input.log);
}
for (const output of numbers) output.results = unpacked(output.results);

// The value that an input takes at a share of its range.
function valueAt(input, share) {
  const value = input.axis.value(share);
  if (!input.step) return value;
  return +(input.low + Math.round((value - input.low) / input.step) * input.step).toPrecision(15);
}

// The number that the model takes for a value of an input.
function coded(value, column) {
  return inputs[column].codes?.[value] ?? value;
}

function shown(input, value, digits = 4) {
  return input.options ? input.options[value] : written(value, input.unit, digits, input.log ? Infinity : input.high - input.low);
}

function activeAt(point) {
  const active = inputs.map(() => true);
  for (const [column, parent, values] of data.needs) {
    active[column] &&= active[parent] && values.includes(point[parent]);
  }
  return active;
}

// For each sample, its squared distance from x in each input.
function gaps(active) {
  return Array.from({ length: samples.length / inputs.length }, (_, row) =>
    inputs.map((input, column) => {
      const own = samples[row * inputs.length + column];
      if (!active[column] || input.low === input.high) return 0;
      if (input.options) return +(own !== x[column]);
      const gap = Math.abs(input.axis.share(own) - input.axis.share(x[column]));
      return (input.periodic ? Math.min(gap, 1 - gap) : gap) ** 2;
    }),
  );
}

// An axis that holds the results, the limits and the `means`, and stops at 0 if they all do.
function axisOf(output, means) {
  const values = [...output.range, ...output.limits, ...means].filter(Number.isFinite);
  const [low, high] = [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
  const tight = scale(low, high, false, output.stretch);
  const bottom = tight.value(-0.08);
  return scale(low > 0 ? Math.max(bottom, 0) : bottom, tight.value(1.08), false, output.stretch);
}

function labelsOf(input) {
  const unit = Object.hasOwn(data.prefixed, input.unit) ? input.unit : "";
  if (!input.options) {
    const places = input.values?.length <= 4 ? input.values : ticks(input.axis, 3);
    return places.map((value) => [value, written(value, unit, 12)]);
  }
  const room = Math.floor(32 / input.options.length);
  const short = (text) => (text.length > room ? `${text.slice(0, room - 1)}…` : text);
  return room < 3 ? [] : input.options.map((text, index) => [index, short(text)]);
}

// A dotted line, with a solid one over each stretch that is not `beyond` the data.
function drawLine(draw, grid, mean, beyond) {
  draw.line(grid, mean, "guess");
  for (let start = 0, end = 0; start < grid.length; start = end + 1) {
    for (end = start; end < grid.length && !beyond[end]; ) end++;
    if (end > start + 1) draw.line(grid.slice(start, end), mean.slice(start, end), "mean");
  }
}

function drawCuts(here, active) {
  const squares = gaps(active);
  const totals = squares.map((own) => own.reduce((a, b) => a + b));
  const cuts = cards.filter((card) => card.plots.length).map((card) => {
    const even = (_, i) => valueAt(card.input, i / (STEPS - 1));
    const grid = card.input.values ?? [...Array.from({ length: STEPS }, even), x[card.column]].sort((a, b) => a - b);
    return { ...card, grid, found: grid.map((value) => predictCut(x.map((held, i) => coded(i === card.column ? value : held, i)))) };
  });
  numbers.forEach((output, row) => {
    const along = (cut, place) => cut.found.map((found) => found.get(place)[0]);
    // Far from the samples a skewed output's mean can be huge, so the axis goes by its median.
    const up = axisOf(output, cuts.flatMap((cut) => along(cut, output.median ?? output.places[0])));
    for (const cut of cuts) {
      const { input, column, grid } = cut;
      const [mean, low, high] = output.places.map((place) => along(cut, place));
      const draw = chart(cut.plots[row], input.axis, up, labelsOf(input), output);
      if (low && !input.options) draw.band(grid, low, high);
      output.results.forEach((y, i) => {
        const nearness = Math.exp(-(totals[i] - squares[i][column]) / FADE ** 2);
        if (nearness > 0.03) draw.dot(samples[i * inputs.length + column], y, "sample", 2, nearness);
      });
      cut.plots[row].dataset.cut = JSON.stringify({ grid: grid.map((value) => coded(value, column)), mean, low, high });
      if (input.options) {
        for (const i of low ? grid : []) draw.bar(i, low[i], high[i]);
        for (const i of grid) draw.dot(i, mean[i], "option", 4);
      } else {
        drawLine(draw, grid, mean, along(cut, data.flag));
      }
      draw.upright(data.start[column], "start");
      draw.dot(x[column], here.get(output.places[0])[0], "here", 4);
    }
  });
}

function drawCurve(output, svg, here) {
  const places = [...unpacked(output.axis)];
  const [mean, low, high] = output.places.map((place) => here.get(place));
  const [first, last] = [places.reduce((a, b) => Math.min(a, b)), places.reduce((a, b) => Math.max(a, b))];
  const across = scale(first, last, first > 0 && places[places.length >> 1] < last / 10);
  const labels = ticks(across, 3).map((value) => [value, written(value, output.axisUnit, 12)]);
  const draw = chart(svg, across, axisOf(output, mean), labels, output);
  for (const [at, values] of output.measured.map((pair) => pair.map(unpacked))) {
    at.forEach((place, i) => draw.dot(place, values[i], "measured", 1.4));
  }
  if (low) draw.band(places, low, high);
  draw.line(places, mean, "mean");
  svg.dataset.curve = JSON.stringify([...mean]);
}

function update() {
  const point = x.map(coded);
  const here = predictAll(point);
  const active = activeAt(point);
  for (const { input, column, card, reading } of cards) {
    reading.textContent = active[column] ? shown(input, x[column]) : "does not apply";
    reading.dataset.value = point[column];
    card.classList.toggle("idle", !active[column]);
  }
  numbers.forEach((output, row) => {
    const values = output.places.map((place) => here.get(place)[0]);
    const text = (y) => written(y, output.unit, 4, output.range[1] - output.range[0] || Infinity);
    const [mean, low, high] = values.map(text);
    const median = output.median === null ? mean : text(here.get(output.median)[0]);
    const [least, most] = output.limits;
    const broken = (least !== null && values[0] < least) || (most !== null && values[0] > most);
    const interval = low !== high ? ` (${low} to ${high})` : "";
    readings[row].textContent = `${mean}${interval}${median === mean ? "" : `, median ${median}`}${broken ? ", beyond its limit" : ""}`;
    readings[row].dataset.values = JSON.stringify(values);
    readings[row].classList.toggle("broken", broken);
  });
  warning.hidden = !here.get(data.flag)[0];
  if (numbers.length) drawCuts(here, active);
  curves.forEach((output, row) => drawCurve(output, curvePlots[row], here));
}

let waiting = false;
function updateSoon() {
  if (waiting) return;
  waiting = true;
  requestAnimationFrame(() => {
    waiting = false;
    update();
  });
}

function titled(output) {
  return output.name + (output.unit ? ` [${output.unit}]` : "");
}

function plotIn(parent, caption) {
  element(parent, "div", { class: "caption" }, caption);
  const box = `0 0 ${FRAME.width} ${FRAME.height}`;
  return element(parent, "svg", { viewBox: box, role: "img", "aria-label": caption });
}

function cardOf(column, parent, withPlots) {
  const input = inputs[column];
  const card = element(parent, "div", { class: "card" });
  const label = element(card, "label");
  element(label, "b", {}, input.name);
  const reading = element(label, "output", { "data-column": column });
  const range = input.values ? { max: input.values.length - 1, step: 1 } : { max: 1, step: "any" };
  const slider = element(label, "input", { type: "range", min: 0, "aria-label": input.name, ...range });
  slider.addEventListener("input", () => {
    x[column] = input.values ? input.values[+slider.value] : valueAt(input, +slider.value);
    updateSoon();
  });
  const plots = withPlots ? numbers.map((output) => plotIn(card, titled(output))) : [];
  return { input, column, card, reading, slider, plots };
}

function reset() {
  x = [...data.start];
  for (const { input, column, slider } of cards) {
    slider.value = input.values ? input.values.findIndex((value) => value >= x[column]) : input.axis.share(x[column]);
  }
  update();
}

const head = element(root, "div", { class: "readings" });
const readings = numbers.map((output) => {
  const line = element(head, "span");
  element(line, "b", {}, output.name);
  return element(line, "output");
});
const warning = element(head, "span", { class: "broken" }, "This point is beyond the data.");
element(head, "button", { type: "button" }, `Back to the ${data.home}`).addEventListener("click", reset);
const wide = element(root, "div", { class: "cards wide" });
const curvePlots = curves.map((output) => plotIn(element(wide, "div"), `${titled(output)} along ${output.along}`));
const grid = element(root, "div", { class: "cards" });
const plotted = data.order.slice(0, data.cuts);
if (data.order.length <= data.cuts) plotted.sort((a, b) => a - b);
const cards = plotted.map((column) => cardOf(column, grid, true));
if (data.order.length > data.cuts) {
  const others = element(root, "details");
  element(others, "summary", {}, `${data.order.length - data.cuts} inputs that matter less`);
  const rest = element(others, "div", { class: "cards" });
  cards.push(...data.order.slice(data.cuts).map((column) => cardOf(column, rest, false)));
}
for (const note of data.notes) element(root, "p", {}, note);
reset();
root.hidden = false;
root.closest("section").classList.add("live");
