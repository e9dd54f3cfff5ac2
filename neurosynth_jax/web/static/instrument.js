// An instrument as the page knows it. Its model is fetched only when it is needed.

import { find, say, titled, Trouble } from "./dom.js";
import { call } from "./engine.js";

export class Instrument {
  /** @type {Promise<void> | undefined} */
  #loading;
  loaded = false;

  /** @param {Listed} listed @param {Description} description */
  constructor(listed, description) {
    this.name = titled(listed.name);
    this.examples = listed.examples;
    this.url = new URL(listed.description, location.href).href;
    this.description = description;
  }

  load() {
    const status = find("#model-status");
    const waiting = `Loading ${this.name}…`;
    if (!this.loaded) say(status, waiting);
    this.#loading ??= call("load", [this.url]).then(
      () => {
        this.loaded = true;
        if (status.textContent === waiting) say(status, "");
      },
      (error) => {
        this.#loading = undefined;
        console.warn(error);
        const advice = "Check your connection and reload the page, or try a newer browser.";
        const trouble = new Trouble(`${this.name} could not be loaded. ${advice}`);
        say(status, trouble);
        throw trouble;
      },
    );
    return this.#loading;
  }
}
