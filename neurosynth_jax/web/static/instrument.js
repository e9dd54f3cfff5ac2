// An instrument as the page knows it. Its model is fetched only when it is needed.

import { find, say, titled, Trouble } from "./dom.js";
import { call } from "./engine.js";

export class Instrument {
  /** @type {Promise<number> | undefined} */
  #loading;

  /** @param {Listed} listed @param {Description} description */
  constructor(listed, description) {
    this.name = titled(listed.name);
    this.examples = listed.examples;
    this.url = new URL(listed.description, location.href).href;
    this.description = description;
  }

  /** Gives the number of voices that can sound live. */
  load() {
    const status = find("#model-status");
    const waiting = `Loading ${this.name}…`;
    if (!this.#loading) say(status, waiting);
    this.#loading ??= call("load", [this.url]).then(
      (voices) => {
        if (status.textContent === waiting) say(status, "");
        return voices;
      },
      () => {
        this.#loading = undefined;
        const trouble = new Trouble(`${this.name} could not be loaded. Check your connection, and reload the page.`);
        say(status, trouble);
        throw trouble;
      },
    );
    return this.#loading;
  }
}
