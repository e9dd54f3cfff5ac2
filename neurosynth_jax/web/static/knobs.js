// Presets, a morph, sliders and a pad, built from an instrument's description.

import { make, percent, shareSlider, slider, titled } from "./dom.js";

const PLAYED = ["pitch", "gate"];

/** @param {Description} description @param {Values} from @param {Values} to @param {number} share */
function blend({ controls }, from, to, share) {
  /** @type {Values} */
  const values = {};
  for (const [name, control] of Object.entries(controls)) {
    if (PLAYED.includes(name) || control.timing || !(from[name] || to[name])) continue;
    const [a, b] = [from, to].map((preset) => preset[name] ?? [control.default].flat());
    values[name] = Array.from({ length: control.size }, (_, index) => {
      return (1 - share) * a[index % a.length] + share * b[index % b.length];
    });
  }
  return values;
}

/** @param {string} name @param {Control} control */
function controlSlider(name, { minimum, maximum, trained, unit, default: value, description }) {
  const [min, max] = trained ? [Math.floor(trained[0]), Math.ceil(trained[1])] : [minimum, maximum];
  const step = 10 ** Math.floor(Math.log10((max - min) / 50 || 1));
  const shownUnit = unit === "MIDI" ? "" : unit.replace("dBFS", "dB");
  const made = slider(name, { min, max, step, value: +value }, (x) => `${x} ${shownUnit}`.trim().replace("-", "−"));
  made.label.title = description;
  return made;
}

/**
 * A square that moves two sliders, which remain the way in for the keyboard.
 * @param {HTMLInputElement} x @param {HTMLInputElement} y @param {(down: boolean) => void} onTouch
 */
function pad(x, y, onTouch) {
  const dot = make("i", {});
  const area = make("div", { className: "pad", ariaHidden: "true" }, dot);
  /** @param {HTMLInputElement} input */
  const share = (input) => (input.valueAsNumber - +input.min) / (+input.max - +input.min);
  const place = () => Object.assign(dot.style, { left: percent(share(x)), bottom: percent(share(y)) });
  for (const input of [x, y]) input.addEventListener("input", place);
  place();
  area.onpointerdown = area.onpointermove = (event) => {
    if (!event.buttons) return;
    const shares = [event.offsetX / area.clientWidth, 1 - event.offsetY / area.clientHeight];
    [x, y].forEach((input, axis) => {
      input.valueAsNumber = +input.min + shares[axis] * (+input.max - +input.min);
      input.dispatchEvent(new Event("input"));
    });
    if (event.type !== "pointerdown") return;
    area.setPointerCapture(event.pointerId);
    onTouch(true);
  };
  area.onpointerup = area.onpointercancel = () => onTouch(false);
  return area;
}

/**
 * @param {Description} description
 * @param {(values: Values) => void} onChange Is also called once at the start.
 * @param {(down: boolean) => void} onTouch Of the pad.
 * @returns {HTMLElement[]}
 */
export function buildKnobs(description, onChange, onTouch) {
  /** @type {Values} */
  let values = {};
  /** @type {Record<string, ReturnType<typeof slider>>} */
  const sliders = {};
  for (const [name, control] of Object.entries(description.controls)) {
    if (PLAYED.includes(name) || control.timing || Array.isArray(control.default)) continue;
    const { input } = (sliders[name] = control.group ? shareSlider(name, control, 0) : controlSlider(name, control));
    input.addEventListener("input", () => onChange((values = { ...values, [name]: [input.valueAsNumber] })));
  }
  /** @type {HTMLElement[]} */
  const parts = Object.values(sliders).map(({ label }) => label);
  if (sliders.x && sliders.y) parts.unshift(pad(sliders.x.input, sliders.y.input, onTouch));

  const { presets } = description;
  const names = Object.keys(presets);
  onChange(values);
  if (!names.length) return parts;
  const [from, to] = [0, names.length - 1].map((chosen) => {
    return make("select", {}, ...names.map((name, i) => new Option(titled(name), name, false, i === chosen)));
  });
  const morph = slider("morph", { min: 0, max: 1, step: 0.01, value: 0 }, percent);
  const apply = () => {
    const blended = blend(description, presets[from.value], presets[to.value], morph.input.valueAsNumber);
    for (const name in blended) sliders[name]?.show(blended[name][0]);
    const kept = Object.entries(values).filter(([name]) => name in sliders);
    onChange((values = { ...Object.fromEntries(kept), ...blended }));
  };
  for (const input of [from, to, morph.input]) input.addEventListener("input", apply);
  apply();
  const labels = [make("label", {}, "Sound", from), morph.label, make("label", {}, "Towards", to)];
  return [make("div", { className: "presets" }, ...labels), ...parts];
}
