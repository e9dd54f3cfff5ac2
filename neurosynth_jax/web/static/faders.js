// The faders of an instrument with an encoder: each moves one of the curves that it found.

import { slider } from "./dom.js";

/** @param {number} value */
export const signed = (value) => `${value > 0 ? "+" : value < 0 ? "−" : ""}${Math.abs(value)}`;

/**
 * Frequencies move in octaves, and the rest in their own units. One with classes has its knobs in their place.
 * @param {Description} description
 */
export function buildFaders({ controls, encoder, gestures }) {
  if (!encoder || Object.keys(gestures).length) return [];
  const single = Object.entries(controls).filter(([, control]) => !Array.isArray(control.default));
  return single.map(([name, control]) => {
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
