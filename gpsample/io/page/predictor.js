// Runs the program that gpsample.io.export.graph describes, at one point at a time.

function unpacked(text) {
  const bytes = Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
  return new Float64Array(bytes.buffer);
}

const ELEMENTWISE = {
  add: (a, b) => a + b,
  subtract: (a, b) => a - b,
  multiply: (a, b) => a * b,
  divide: (a, b) => a / b,
  power: (a, b) => a ** b,
  minimum: (a, b) => Math.min(a, b),
  maximum: (a, b) => Math.max(a, b),
  less: (a, b) => +(a < b),
  equal: (a, b) => +(a === b),
  where: (a, b, c) => (a !== 0 ? b : c),
  square: (a) => a * a,
  abs: Math.abs,
  sqrt: Math.sqrt,
  exp: Math.exp,
  log: Math.log,
  sin: Math.sin,
};
const REDUCTIONS = { sum: "add", prod: "multiply", amin: "minimum", amax: "maximum" };

// Fills the matrix `step` from its `operands`.
function compute(step, operands) {
  const { operation, rows, columns, values: out } = step;
  const [a, b = a, c = a] = operands;
  if (operation in REDUCTIONS) {
    const combine = ELEMENTWISE[REDUCTIONS[operation]];
    for (let r = 0, at = 0; r < rows; r++) {
      let total = a.values[at++];
      for (let k = 1; k < a.columns; k++) total = combine(total, a.values[at++]);
      out[r] = total;
    }
  } else if (operation === "dot") {
    for (let r = 0, size = a.columns; r < rows; r++) {
      for (let j = 0; j < columns; j++) {
        let total = 0;
        for (let k = 0; k < size; k++) total += a.values[r * size + k] * b.values[j * size + k];
        out[r * columns + j] = total;
      }
    }
  } else if (operation === "whiten") {
    for (let i = 0, at = 0, factor = b.values; i < columns; i++) {
      let rest = a.values[i];
      for (let k = 0; k < i; k++) rest -= factor[at++] * out[k];
      out[i] = rest / factor[at++];
    }
  } else if (operation === "join") {
    for (let r = 0, at = 0; r < rows; r++) {
      for (const part of operands) {
        for (let k = 0; k < part.columns; k++) out[at++] = part.values[r * part.columns + k];
      }
    }
  } else if (operation === "take" || operation === "transpose") {
    for (let r = 0, at = 0; r < rows; r++) {
      for (let k = 0; k < columns; k++) {
        out[at++] = a.values[step.data ? r * a.columns + step.data[k] : k * a.columns + r];
      }
    }
  } else {
    const apply = ELEMENTWISE[operation];
    for (let r = 0, at = 0; r < rows; r++) {
      let [i, j, l] = [r * a.down, r * b.down, r * c.down];
      for (let k = 0; k < columns; k++, i += a.across, j += b.across, l += c.across) {
        out[at++] = apply(a.values[i], b.values[j], c.values[l]);
      }
    }
  }
}

// A function from the places of some results to one from a point to their values.
function predictor(instructions) {
  const steps = instructions.map(([operation, [rows, columns], operands, packed]) => {
    const data = packed === null ? null : unpacked(packed);
    const values = operation === "constant" ? data : new Float64Array(rows * columns);
    const strides = { down: rows > 1 ? columns : 0, across: +(columns > 1) };
    return { operation, rows, columns, operands, data, values, ...strides };
  });
  return (results) => {
    const needed = new Set(results);
    for (let place = steps.length - 1; place >= 0; place--) {
      if (needed.has(place)) steps[place].operands.forEach((operand) => needed.add(operand));
    }
    const toCompute = steps.filter((step, place) => needed.has(place) && step.operation !== "constant");
    const operands = toCompute.map((step) => step.operands.map((place) => steps[place]));
    return (x) => {
      toCompute.forEach((step, i) => {
        if (step.operation === "input") step.values.set(x);
        else compute(step, operands[i]);
      });
      return new Map(results.map((place) => [place, steps[place].values.slice()]));
    };
  };
}
