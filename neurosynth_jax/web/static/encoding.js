// Audio to curves by an instrument's own encoder, as `Instrument.encode` does. This runs in the worker.

/** @typedef {Record<string, Float32Array>} Encoded Each control's frames, end to end. */

/**
 * @param {import("./model.js").Model} model @param {Encoder} encoder @param {Samples} audio
 * @param {(done: number) => Promise<void>} pause
 */
export async function encode(model, { frames, margin }, audio, pause) {
  const { hop, controls } = model.description;
  const total = Math.ceil(audio.length / hop) + 1;
  /** @type {Encoded} */
  const encoded = {};
  for (let first = 0; first < total; first += frames) {
    const window = new Float32Array((frames + 2 * margin) * hop);
    const start = (first - margin) * hop;
    window.set(audio.subarray(Math.max(start, 0), start + window.length), Math.max(-start, 0));
    for (const [name, { data }] of Object.entries(await model.listen(window))) {
      const { size } = controls[name];
      encoded[name] ??= new Float32Array(total * size);
      encoded[name].set(data.subarray(0, (total - first) * size), first * size);
    }
    await pause(first / total);
  }
  return encoded;
}

/**
 * @param {Description} description @param {Encoded} encoded
 * @param {Record<string, number>} faders As `buildFaders` gives them.
 * @param {Values} knobs Those that the encoder finds move it by their distance from the default.
 */
export function faded({ controls }, encoded, faders, knobs) {
  /** @type {import("./model.js").Curves} */
  const curves = { ...knobs };
  const classes = Object.keys(controls).filter((name) => controls[name].group);
  for (const name of classes) curves[name] = knobs[name] ?? [0];
  if (classes.length && !classes.some((name) => knobs[name]?.[0])) curves[classes[0]] = [1];
  for (const [name, values] of Object.entries(encoded)) {
    const { size, unit, minimum, group } = controls[name];
    if (group) continue;
    const amount = knobs[name] ? knobs[name][0] - +controls[name].default : (faders[name] ?? 0);
    curves[name] = (frame, element = 0) => {
      const value = values[Math.min(frame * size, values.length - size) + element];
      if (unit === "dBFS" && value <= minimum) return value; // Silence stays silent.
      return unit === "Hz" ? value * 2 ** amount : value + amount;
    };
  }
  return curves;
}
