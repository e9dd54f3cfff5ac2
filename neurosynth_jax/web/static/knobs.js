// Presets, a morph, sliders and a pad, built from an instrument's description.

import { make, percent, slider, titled } from "./dom.js";
import { KEY_GAINS } from "./note.js";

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
function controlSlider(name, { minimum, maximum, trained, unit, default: value, description, group }) {
  if (group) return slider(name, { min: 0, max: 1, step: 0.01, value: 0 }, percent, titled(name.slice(group.length + 1)));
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
    if (event.buttons !== 1) return;
    const shares = [event.offsetX / area.clientWidth, 1 - event.offsetY / area.clientHeight];
    [x, y].forEach((input, axis) => {
      input.valueAsNumber = +input.min + shares[axis] * (+input.max - +input.min);
      input.dispatchEvent(new Event("input"));
    });
    if (event.type !== "pointerdown") return;
    area.setPointerCapture(event.pointerId);
    onTouch(true);
  };
  area.onlostpointercapture = () => onTouch(false);
  return area;
}

export class Knobs {
  /** @type {Values} Replaced whole at each change. `KEY_GAINS` is among them. */
  values = {};
  /** @type {HTMLElement[]} */
  parts = [];
  onChange = () => {};
  onTouch = (/** @type {boolean} */ _padIsDown) => {};
  /** @type {Record<string, ReturnType<typeof slider>>} */
  #sliders = {};
  /** @type {{values: Values, gains: number[]}[]} */
  #presets = [];
  /** @type {Map<object, number>} */
  #added = new Map();
  #ends = [make("select", {}), make("select", {})];
  #morph = slider("morph", { min: 0, max: 1, step: 0.01, value: 0 }, percent);

  /** @param {Description} description */
  constructor(description) {
    this.description = description;
    for (const [name, control] of Object.entries(description.controls)) {
      if (PLAYED.includes(name) || control.timing || Array.isArray(control.default)) continue;
      const { input, label } = (this.#sliders[name] = controlSlider(name, control));
      input.addEventListener("input", () => this.#change({ ...this.values, [name]: [input.valueAsNumber] }));
      this.parts.push(label);
    }
    const { x, y } = this.#sliders;
    if (x && y) this.parts.unshift(pad(x.input, y.input, (down) => this.onTouch(down)));

    for (const [name, values] of Object.entries(description.presets)) this.#list(name, values, description.key_gains[name]);
    if (!this.#presets.length) return;
    const [from, to] = this.#ends;
    to.selectedIndex = to.length - 1;
    for (const input of [from, to, this.#morph.input]) input.addEventListener("input", () => this.#blend());
    this.#blend();
    const labels = [make("label", {}, "Sound", from), this.#morph.label, make("label", {}, "Towards", to)];
    this.parts.unshift(make("div", { className: "presets" }, ...labels));
  }

  /**
   * Chooses the preset of the visitor's sound, and adds it if it is new.
   * @param {object} sound @param {string} name @param {Values} values @param {number[]} gains
   */
  add(sound, name, values, gains) {
    if (!this.#added.has(sound)) {
      this.#added.set(sound, this.#presets.length);
      this.#list(name, values, gains);
    }
    this.#ends[0].selectedIndex = this.#added.get(sound) ?? 0;
    this.#morph.show(0);
    this.#blend();
  }

  /** @param {string} name @param {Values} values @param {number[]} gains */
  #list(name, values, gains) {
    this.#presets.push({ values, gains });
    for (const end of this.#ends) end.add(new Option(titled(name), name));
  }

  #blend() {
    const [from, to] = this.#ends.map(({ selectedIndex }) => this.#presets[selectedIndex]);
    const share = this.#morph.input.valueAsNumber;
    const blended = blend(this.description, from.values, to.values, share);
    for (const name in blended) this.#sliders[name]?.show(blended[name][0]);
    const kept = Object.entries(this.values).filter(([name]) => name in this.#sliders);
    const gains = from.gains.map((gain, key) => gain ** (1 - share) * to.gains[key] ** share);
    this.#change({ ...Object.fromEntries(kept), ...blended, [KEY_GAINS]: gains });
  }

  /** @param {Values} values */
  #change(values) {
    this.values = values;
    this.onChange();
  }
}
