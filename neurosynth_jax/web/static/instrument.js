// An instrument as the page knows it, with the controls and the result that the visitor left it with.

import { titled, Trouble } from "./dom.js";
import { call } from "./engine.js";
import { buildFaders } from "./faders.js";
import { Knobs } from "./knobs.js";

/** @typedef {import("./state.js").Sound} Sound */
/** @typedef {{source: import("./state.js").Source, sound: Sound, melodies: Float32Array[], remark: string}} Result */

export class Instrument {
  /** @type {Result | undefined} */
  result;

  /** @param {Listed} listed @param {Description} description @param {string} [job] Where a server encodes for it. */
  constructor(listed, description, job) {
    this.name = titled(listed.name);
    this.examples = listed.examples;
    this.url = new URL(listed.description, location.href).href;
    this.description = description;
    this.upload = listed.upload;
    this.job = listed.upload ? job : undefined;
    this.transforms = Boolean(description.analysis || description.encoder || this.job);
    this.makesTakes = Object.keys(description.gestures).length > 0;
    this.knobs = new Knobs(description);
    this.faders = buildFaders(description);
  }

  load() {
    return call("load", [this.url]).catch((error) => {
      console.warn(error);
      const advice = "Check your connection and press a key to try again, or try a newer browser.";
      throw new Trouble(`${this.name} could not be loaded. ${advice}`);
    });
  }
}
