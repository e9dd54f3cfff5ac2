// Plays the blocks that the worker makes, and passes the microphone to it.

// The worker's time to answer. A dropout lengthens it, and rests shorten it again.
const FIRST_RESERVE_SECONDS = 0.04;
const LONGEST_RESERVE_SECONDS = 0.2;

class Player extends AudioWorkletProcessor {
  /** @type {Float32Array[]} */
  queue = [];
  /** @type {MessagePort | undefined} */
  worker;
  reserve = FIRST_RESERVE_SECONDS * sampleRate;
  asked = false;
  sounding = false;

  constructor() {
    super();
    this.port.onmessage = ({ ports: [worker] }) => {
      this.worker = worker;
      worker.onmessage = ({ data }) => {
        this.queue.push(data);
        this.asked = false;
      };
    };
  }

  /** @param {Float32Array[][]} inputs @param {Float32Array[][]} outputs */
  process([[input]], [[output]]) {
    if (input) this.worker?.postMessage(input.slice());
    let filled = 0;
    while (filled < output.length && this.queue.length) {
      const part = this.queue[0].subarray(0, output.length - filled);
      output.set(part, filled);
      filled += part.length;
      this.queue[0] = this.queue[0].subarray(part.length);
      if (!this.queue[0].length) this.queue.shift();
    }
    if (filled < output.length && this.sounding) {
      this.reserve = Math.min(1.5 * this.reserve, LONGEST_RESERVE_SECONDS * sampleRate);
      this.port.postMessage("dropout");
    }
    this.sounding = output[output.length - 1] !== 0;
    if (!this.sounding) this.reserve = Math.max(this.reserve - 2, FIRST_RESERVE_SECONDS * sampleRate);
    const queued = this.queue.reduce((sum, block) => sum + block.length, 0);
    if (this.worker && !this.asked && queued < this.reserve) {
      this.asked = true;
      this.worker.postMessage(null);
    }
    return true;
  }
}

registerProcessor("player", Player);
