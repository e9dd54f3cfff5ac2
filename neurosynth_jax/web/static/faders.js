// The faders of an instrument with an encoder: each moves one of the curves that it found.

import { shareSlider, slider } from "./dom.js";

/** @param {number} value */
export const signed = (value) => `${value > 0 ? "+" : value < 0 ? "−" : ""}${Math.abs(value)}`;

/**
 * Frequencies move in octaves, and the rest in their own units. A blend starts at its first class.
 * @param {Description} description
 */
export function buildFaders({ controls }) {
  const single = Object.entries(controls).filter(([, control]) => !Array.isArray(control.default));
  const firstShare = single.find(([, control]) => control.group)?.[0];
  return single.map(([name, control]) => {
    if (control.group) return shareSlider(name, control, +(name === firstShare));
    const { unit, trained, minimum, maximum, description } = control;
    const [low, high] = trained ?? [minimum, maximum];
    const step = unit === "Hz" ? 0.1 : unit === "dBFS" ? 1 : 10 ** Math.floor(Math.log10((high - low) / 20 || 1));
    const reach = unit === "Hz" ? 1.5 : unit === "dBFS" ? 12 : step * Math.ceil((high - low) / 3 / step);
    const shown = unit === "Hz" ? "oct" : unit.replace("dBFS", "dB");
    const made = slider(name, { min: -reach, max: reach, step, value: 0 }, (x) => `${signed(x)} ${shown}`.trim());
    made.label.title = description;
    return made;
  });
}
