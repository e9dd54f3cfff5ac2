// Plays the tracks that the worker makes, and passes the microphone to it.

import { Mixer } from "./mixer.js";
import { Resampler } from "./resampler.js";

const REPORT_QUANTA = 2; // Between two reports to the worker.

class Player extends AudioWorkletProcessor {
  mixer = new Mixer();
  resampler = new Resampler(sampleRate, sampleRate);
  block = new Float32Array(128);
  /** @type {Samples} Mixed and resampled, but not yet played. */
  waiting = new Float32Array();
  /** @type {MessagePort | undefined} */
  worker;
  quanta = 0;

  constructor() {
    super();
    this.port.onmessage = ({ ports: [worker] }) => {
      this.worker = worker;
      worker.onmessage = ({ data }) => {
        if (data.audio) return this.mixer.take(data);
        this.mixer.silence();
        if (data.rate) this.resampler = new Resampler(data.rate, sampleRate);
      };
    };
  }

  /** @param {Float32Array[][]} inputs @param {Float32Array[][]} outputs */
  process([[input]], [[output]]) {
    if (input) this.worker?.postMessage(input.slice());
    const { mixer } = this;
    for (let filled = 0; filled < output.length; ) {
      if (!this.waiting.length) {
        mixer.mix(this.block);
        this.waiting = this.resampler.process(this.block);
      }
      const part = this.waiting.subarray(0, output.length - filled);
      output.set(part, filled);
      filled += part.length;
      this.waiting = this.waiting.subarray(part.length);
    }
    for (; mixer.dropouts; mixer.dropouts--) this.port.postMessage("dropout");
    if (mixer.tracks.size && ++this.quanta % REPORT_QUANTA === 0) {
      this.worker?.postMessage([...mixer.tracks].map(([id, { played }]) => [id, played]));
    }
    return true;
  }
}

registerProcessor("player", Player);
