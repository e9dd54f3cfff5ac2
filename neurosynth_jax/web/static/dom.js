// Small parts of the page. Names from files only ever enter it as text.

/** A mistake or mishap whose message tells the visitor what to do. */
export class Trouble extends Error {}

/** @param {string} selector @param {ParentNode} [within] */
export function find(selector, within = document) {
  return /** @type {HTMLElement} */ (within.querySelector(selector));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {(Node | string)[]} children
 */
export function make(tag, properties, ...children) {
  const element = document.createElement(tag);
  Object.assign(/** @type {object} */ (element), properties);
  element.append(...children);
  return element;
}

/** @param {HTMLElement} element @param {string} text A screen reader would repeat text that is set again. */
export function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** @param {string} name */
export const titled = (name) => name.charAt(0).toUpperCase() + name.slice(1).replaceAll("_", " ");

/**
 * @param {string} name
 * @param {{min: number, max: number, step: number, value: number}} range
 * @param {(value: number) => string} format
 */
export function slider(name, { min, max, step, value }, format, title = titled(name)) {
  const input = make("input", { type: "range", name, min: `${min}`, max: `${max}`, step: `${step}` });
  const output = make("output", { ariaHidden: "true" });
  const label = make("label", {}, title, output, input);
  input.ariaLabel = title;
  /** @param {number} now */
  const show = (now) => {
    input.valueAsNumber = now;
    output.textContent = input.ariaValueText = format(input.valueAsNumber);
  };
  input.addEventListener("input", () => show(input.valueAsNumber));
  show(value);
  return { label, input, show };
}

/** @param {number} share */
export const percent = (share) => `${Math.round(100 * share)}%`;
