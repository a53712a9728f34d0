// The profiler: a slider for each input, which moves a cut through every output.

const STEPS = 41; // points along a cut
const HALVINGS = 8; // of a step, to find where crashes begin
const FADE = 0.3; // the distance from a cut, in ranges, at which a sample has mostly faded

const root = document.getElementById("profiler");
const { inputs, outputs } = data;
const numbers = outputs.filter((output) => !output.axis);
const curves = outputs.filter((output) => output.axis);
const prepare = predictor(data.instructions);
const placesOf = (output) => [...output.places, output.median ?? output.places[0]];
const crashPlaces = data.crash === null ? [] : [data.crash];
const predictAll = prepare([data.flag, ...crashPlaces, ...outputs.flatMap(placesOf)]);
const predictCut = prepare([data.flag, ...crashPlaces, ...numbers.flatMap(placesOf)]);
const predictCrash = prepare(crashPlaces);
const crashes = (prediction) => data.crash !== null && prediction.get(data.crash)[0] > 0.5;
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
      const value = samples[row * inputs.length + column];
      if (!active[column] || input.low === input.high) return 0;
      if (input.options) return +(value !== x[column]);
      const gap = Math.abs(input.axis.share(value) - input.axis.share(x[column]));
      return (input.periodic ? Math.min(gap, 1 - gap) : gap) ** 2;
    }),
  );
}

// The least and the largest of the `values`, which may be too many to spread into a call.
function endsOf(values) {
  return [values.reduce((a, b) => Math.min(a, b)), values.reduce((a, b) => Math.max(a, b))];
}

// An axis that holds the results, the limits and the `means`, and stops at 0 if they all do.
function axisOf(output, means) {
  const values = [...output.range, ...output.limits, ...means].filter(Number.isFinite);
  const [low, high] = endsOf(values);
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

// The stretches [start, end) of indices over which `flags` is true.
function stretches(flags) {
  const spans = [];
  for (let start = 0, end = 0; start < flags.length; start = end + 1) {
    for (end = start; end < flags.length && flags[end]; ) end++;
    if (end > start) spans.push([start, end]);
  }
  return spans;
}

// A dotted line, with a solid one over each stretch that is not `beyond` the data.
function drawLine(draw, grid, mean, beyond) {
  draw.line(grid, mean, "guess");
  for (const [start, end] of stretches(beyond.map((flag) => !flag))) {
    if (end > start + 1) draw.line(grid.slice(start, end), mean.slice(start, end), "mean");
  }
}

// The point as the model takes it, with one input moved to `value`.
function moved(column, value) {
  return x.map((held, i) => coded(i === column ? value : held, i));
}

// The values along an input's cut. They include a pair close around each border of the crashes.
function gridOf(input, column) {
  if (input.values) return input.values;
  const ascending = (a, b) => a - b;
  const grid = [...Array.from({ length: STEPS }, (_, i) => valueAt(input, i / (STEPS - 1))), x[column]].sort(ascending);
  const crashesAt = (value) => crashes(predictCrash(moved(column, value)));
  const flags = grid.map(crashesAt);
  const borders = grid.slice(1).flatMap((value, i) => {
    if (flags[i] === flags[i + 1]) return [];
    const ends = [grid[i], value];
    for (let turn = 0; turn < HALVINGS; turn++) {
      const middle = valueAt(input, (input.axis.share(ends[0]) + input.axis.share(ends[1])) / 2);
      ends[crashesAt(middle) === flags[i] ? 0 : 1] = middle;
    }
    return ends;
  });
  return [...grid, ...borders].sort(ascending);
}

// Shades each stretch of a cut that is expected to crash, halfway to the values beside it.
function shadeCrashes(draw, { input, grid, crashing }) {
  const edge = (i) => (i === 0 ? input.axis.value(0) : i === grid.length ? input.axis.value(1) : (grid[i - 1] + grid[i]) / 2);
  for (const [start, end] of stretches(crashing)) draw.shade(edge(start), edge(end), "crashes");
}

function drawCuts(here, active) {
  const squares = gaps(active);
  const totals = squares.map((byInput) => byInput.reduce((a, b) => a + b));
  const cuts = cards.filter((card) => card.plots.length).map((card) => {
    const grid = gridOf(card.input, card.column);
    const predictions = grid.map((value) => predictCut(moved(card.column, value)));
    return { ...card, grid, predictions, crashing: predictions.map(crashes) };
  });
  numbers.forEach((output, row) => {
    const along = (cut, place) => cut.predictions.map((prediction) => prediction.get(place)[0]);
    // Far from the samples a skewed output's mean can be huge, so the axis goes by its median.
    const typical = (cut) => along(cut, output.median ?? output.places[0]).filter((_, i) => !cut.crashing[i]);
    const up = axisOf(output, cuts.flatMap(typical));
    for (const cut of cuts) {
      const { input, column, grid, crashing } = cut;
      const [mean, low, high] = output.places.map((place) => along(cut, place));
      const draw = chart(cut.plots[row], input.axis, up, labelsOf(input), output);
      const nearness = (i) => Math.exp(-(totals[i] - squares[i][column]) / FADE ** 2);
      const isNear = (i) => nearness(i) > 0.03;
      shadeCrashes(draw, cut);
      output.results.forEach((y, i) => isNear(i) && draw.dot(samples[i * inputs.length + column], y, "sample", 2, nearness(i)));
      for (const i of data.crashed.filter(isNear)) draw.cross(samples[i * inputs.length + column], nearness(i));
      cut.plots[row].dataset.cut = JSON.stringify({ grid: grid.map((value) => coded(value, column)), mean, low, high, crashing });
      for (const [start, end] of stretches(crashing.map((flag) => !flag))) {
        const part = (values) => values.slice(start, end);
        if (input.options) {
          for (const i of low ? part(grid) : []) draw.bar(i, low[i], high[i]);
          for (const i of part(grid)) draw.dot(i, mean[i], "option", 4);
        } else {
          if (low) draw.band(part(grid), part(low), part(high));
          drawLine(draw, part(grid), part(mean), part(along(cut, data.flag)));
        }
      }
      draw.upright(data.start[column], "start");
      if (crashes(here)) draw.upright(x[column], "limit");
      else draw.dot(x[column], here.get(output.places[0])[0], "here", 4);
    }
  });
}

function drawCurve(output, svg, here) {
  const places = [...unpacked(output.axis)];
  const [mean, low, high] = output.places.map((place) => here.get(place));
  const [first, last] = endsOf(places);
  const across = scale(first, last, first > 0 && places[places.length >> 1] < last / 10);
  const labels = ticks(across, 3).map((value) => [value, written(value, output.axisUnit, 12)]);
  const draw = chart(svg, across, axisOf(output, mean), labels, output);
  for (const [at, values] of output.measured.map((pair) => pair.map(unpacked))) {
    at.forEach((place, i) => draw.dot(place, values[i], "measured", 1.4));
  }
  svg.dataset.curve = JSON.stringify([...mean]);
  if (crashes(here)) return draw.shade(first, last, "crashes");
  if (low) draw.band(places, low, high);
  draw.line(places, mean, "mean");
}

function percent(chance) {
  if (chance < 0.001) return "under 0.1%";
  return chance > 0.99 ? "over 99%" : `${+(100 * chance).toPrecision(2)}%`;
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
    const said = `${mean}${interval}${median === mean ? "" : `, median ${median}`}${broken ? ", beyond its limit" : ""}`;
    readings[row].textContent = crashes(here) ? "no result expected" : said;
    readings[row].dataset.values = JSON.stringify(values);
    readings[row].classList.toggle("broken", broken || crashes(here));
  });
  if (crashReading) {
    const chance = here.get(data.crash)[0];
    crashReading.textContent = percent(chance);
    crashReading.dataset.crash = chance;
    crashReading.classList.toggle("broken", crashes(here));
  }
  warning.hidden = !here.get(data.flag)[0] || crashes(here);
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

function readingOf(name) {
  const line = element(head, "span");
  element(line, "b", {}, name);
  return element(line, "output");
}

const head = element(root, "div", { class: "readings" });
const readings = numbers.map((output) => readingOf(output.name));
const crashReading = data.crash === null ? null : readingOf("Chance of a crash");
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
