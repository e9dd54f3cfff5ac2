// Plays the tracks that the worker makes, passes the microphone to it, and tells the page what sounded.

import { Mixer } from "./mixer.js";
import { Resampler } from "./resampler.js";

const REPORT_QUANTA = 2; // Between two reports to the worker.
const KEPT_SAMPLES = 16384; // In each part of a phrase.

class Player extends AudioWorkletProcessor {
  mixer = new Mixer();
  resampler = new Resampler(sampleRate, sampleRate);
  block = new Float32Array(128);
  /** @type {Samples} Mixed and resampled, but not yet played. */
  waiting = new Float32Array();
  /** @type {MessagePort | undefined} */
  worker;
  quanta = 0;
  told = { isSounding: false, dropouts: 0 };
  kept = { audio: new Float32Array(KEPT_SAMPLES), length: 0, isOpen: false };

  constructor() {
    super();
    this.port.onmessage = ({ ports: [worker] }) => {
      this.worker = worker;
      worker.onmessage = ({ data }) => {
        if (data.pace) this.port.postMessage(data.pace);
        if (data.audio) return this.mixer.take(data);
        this.mixer.silence();
        if (data.rate) this.resampler = new Resampler(data.rate, sampleRate);
      };
    };
  }

  /** @param {Float32Array[][]} inputs @param {Float32Array[][]} outputs */
  process([[input]], [[output]]) {
    if (input) this.worker?.postMessage(input.slice());
    const { mixer, told } = this;
    let isPhrase = false;
    for (const { isTake } of mixer.tracks.values()) isPhrase ||= !isTake;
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
    if (isPhrase || this.kept.isOpen) this.#keep(output, !isPhrase);
    const isSounding = mixer.tracks.size > 0;
    if (isSounding !== told.isSounding || mixer.dropouts !== told.dropouts) {
      this.port.postMessage(Object.assign(told, { isSounding, dropouts: mixer.dropouts }));
    }
    if (isSounding && ++this.quanta % REPORT_QUANTA === 0) {
      this.worker?.postMessage([...mixer.tracks].map(([id, { played }]) => [id, played]));
    }
    return true;
  }

  /** @param {Float32Array} output @param {boolean} isLast */
  #keep(output, isLast) {
    const { kept } = this;
    kept.audio.set(output, kept.length);
    kept.length += output.length;
    kept.isOpen = !isLast;
    if (!isLast && kept.length < KEPT_SAMPLES) return;
    const first = currentFrame + output.length - kept.length;
    this.port.postMessage({ first, audio: kept.audio.slice(0, kept.length), isLast });
    kept.length = 0;
  }
}

registerProcessor("player", Player);
