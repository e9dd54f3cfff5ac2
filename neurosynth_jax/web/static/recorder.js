// The Record button.

import { closeMicrophone, openMicrophone } from "./audio.js";
import { find, write } from "./dom.js";
import { cancel } from "./engine.js";
import { hush } from "./output.js";
import { state, tell, update, watch } from "./state.js";

const LONGEST_MINUTES = 2;

export class Recorder {
  /** @type {((wanted: boolean) => void) | undefined} */
  #finish;
  #takes = 0;

  /** @param {(take: import("./state.js").Source) => void} onTake For one that the visitor ended, and waits for. */
  constructor(onTake) {
    this.onTake = onTake;
    const button = find("#record");
    button.onclick = ({ detail: clicks }) => {
      if (clicks > 1) return;
      if (state.recorder === "off") this.#record().catch(tell);
      else this.#finish?.(true);
    };
    watch(() => {
      write(button, state.recorder === "on" ? "Stop" : "Record");
      button.ariaPressed = `${state.recorder === "on"}`;
    });
  }

  /** Ends a recording for something else. The take is kept. */
  interrupt() {
    if (state.recorder === "asking") update({ recorder: "off" });
    this.#finish?.(false);
  }

  async #record() {
    update({ recorder: "asking", news: "" });
    const stream = await openMicrophone().catch((error) => {
      update({ recorder: "off" });
      throw error;
    });
    if (state.recorder !== "asking") return closeMicrophone(stream);
    cancel("transform", "take");
    hush();
    const recorder = new MediaRecorder(stream);
    let isWanted = true;
    const finish = (this.#finish = (wanted) => {
      isWanted = wanted;
      recorder.stop();
    });
    const timer = setTimeout(() => finish(true), 60_000 * LONGEST_MINUTES);
    const begun = performance.now();
    recorder.ondataavailable = ({ data: file }) => {
      clearTimeout(timer);
      closeMicrophone(stream);
      this.#finish = undefined;
      const kind = /mp4/.test(file.type) ? "m4a" : /ogg/.test(file.type) ? "ogg" : "webm";
      const take = { name: `Take ${++this.#takes}.${kind}`, file };
      update({ recorder: "off", sources: [...state.sources, take] });
      if (!isWanted) return tell(`The recording has ended, and is kept as ${take.name}.`);
      this.onTake(take);
      if (performance.now() - begun >= 60_000 * LONGEST_MINUTES) tell(`A take ends after ${LONGEST_MINUTES} minutes.`);
    };
    recorder.start();
    update({ recorder: "on" });
  }
}
