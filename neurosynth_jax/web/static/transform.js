// "Transform a sound": from a recording, a file or an example to a result to hear and keep.

import { addReverb, closeMicrophone, decode, openMicrophone } from "./audio.js";
import { find, make, percent, say, slider, Trouble } from "./dom.js";
import { call, listeners } from "./engine.js";
import { buildFaders, signed } from "./faders.js";
import { Lane } from "./lane.js";

/** @typedef {{name: string, file: Blob, example?: number, rate?: number}} Source With the rate at which the worker has it. */

const ANALYSIS_RATE = 16000;
const LONGEST_RECORDING_SECONDS = 120;
const SILENT_PEAK = 1e-4;

/** @param {string} url */
async function fetchSound(url) {
  const response = await fetch(url).catch(() => null);
  if (!response?.ok) throw new Trouble("That example could not be loaded. Check your connection.");
  return response.blob();
}

export class Transformer {
  card = find("#transform");
  status = find("#transform-status");
  link = /** @type {HTMLAnchorElement} */ (find("#download"));
  original = new Lane(find("#source"));
  result = new Lane(find("#result"));
  sliders = {
    octave: slider("octave", { min: -3, max: 3, step: 1, value: 0 }, signed),
    loudness: slider("loudness", { min: -20, max: 12, step: 1, value: 0 }, (x) => `${signed(x)} dB`),
    mix: slider("mix", { min: 0, max: 1, step: 0.05, value: 0 }, (x) => `${percent(x)} original`),
    reverb: slider("reverb", { min: 0, max: 0.6, step: 0.05, value: 0 }, percent),
  };
  /** @type {ReturnType<typeof buildFaders>} In place of octave and loudness, with an encoder. */
  faders = [];
  /** @type {import("./instrument.js").Instrument | undefined} */
  instrument;
  /** @type {Source | undefined} */
  source;
  /** @type {MediaRecorder | undefined} */
  recorder;
  jobs = 0;

  /** @param {Site["examples"]} examples */
  constructor(examples) {
    this.examples = examples;
    find("#examples").hidden = !examples.length;
    examples.forEach(({ name }, index) => {
      find("#examples").append(make("button", { onclick: () => this.showExample(index, true) }, name));
    });
    const picker = /** @type {HTMLInputElement} */ (find("#file"));
    find("#open").onclick = () => picker.click();
    picker.onchange = () => {
      this.#open(picker.files?.[0]);
      picker.value = ""; // So that the same file can be chosen again.
    };
    find("#record").onclick = () => this.#record().catch((error) => say(this.status, error));
    // Anywhere on the page, or a near miss would replace the page with the file.
    document.ondragover = document.ondragleave = document.ondrop = (event) => {
      event.preventDefault();
      this.card.classList.toggle("dropping", event.type === "dragover");
      if (event.type === "drop") this.#open(event.dataTransfer?.files[0]);
    };
  }

  /** @param {import("./instrument.js").Instrument} instrument */
  choose(instrument) {
    this.instrument = instrument;
    const { analysis, encoder } = instrument.description;
    this.card.hidden = !analysis && !encoder;
    const advice = encoder
      ? "Any sound will do: drum on the table, then move the faders."
      : "One note at a time works best: hum, sing or whistle.";
    find("#transform-hint").textContent = `${advice} You can drop a file here.`;
    const { octave, loudness, mix, reverb } = this.sliders;
    this.faders = encoder ? buildFaders(instrument.description) : [];
    const shown = [...(encoder ? this.faders : [octave, loudness]), mix, reverb];
    for (const { input } of shown) input.onchange = () => this.update();
    find("#adjustments").replaceChildren(...shown.map(({ label }) => label));
    if (this.card.hidden) this.recorder?.stop();
    if (this.source || !analysis) this.update();
    else this.showExample(0, false);
  }

  /** @param {number} example @param {boolean} play */
  async showExample(example, play) {
    const [{ name, audio }, job] = [this.examples[example], ++this.jobs];
    const file = await fetchSound(audio).catch((error) => say(this.status, error));
    if (!file || job !== this.jobs) return;
    this.source = { name, file, example };
    this.update(play);
  }

  /** @param {File} [file] */
  #open(file) {
    if (!file) return;
    if (this.card.hidden) {
      return say(find("#model-status"), new Trouble("This instrument does not transform sounds. Choose another."));
    }
    this.source = { name: file.name, file };
    this.update();
  }

  async #record() {
    if (this.recorder) return this.recorder.stop();
    const button = /** @type {HTMLButtonElement} */ (find("#record"));
    button.disabled = true;
    const stream = await openMicrophone().finally(() => (button.disabled = false));
    if (this.card.hidden) return closeMicrophone(stream);
    const recorder = (this.recorder = new MediaRecorder(stream));
    const timer = setTimeout(() => recorder.stop(), 1000 * LONGEST_RECORDING_SECONDS);
    recorder.ondataavailable = ({ data: file }) => {
      clearTimeout(timer);
      closeMicrophone(stream);
      Object.assign(button, { textContent: "Record", ariaPressed: "false" });
      this.recorder = undefined;
      this.source = { name: "Your recording", file };
      this.update(true);
    };
    for (const lane of Lane.all) lane.audio.pause();
    this.jobs++;
    recorder.start();
    Object.assign(button, { textContent: "Stop", ariaPressed: "true" }).focus();
    say(this.status, `Recording… ${this.instrument?.description.encoder ? "Make some sound" : "Sing a few notes"}, then press Stop.`);
  }

  /** @param {boolean} [play] Whether the result starts by itself. By default, if the last was playing. */
  async update(play = !this.result.audio.paused) {
    if (this.recorder) return; // The recording will be transformed with the settings of then.
    const { source, instrument } = this;
    const job = ++this.jobs;
    /** @template T @param {Promise<T>} work */
    const unlessOutdated = async (work) => {
      const result = await work;
      if (job !== this.jobs) throw new Error("outdated");
      return result;
    };
    this.link.hidden = true;
    this.result.show(instrument?.name ?? "Result");
    try {
      await unlessOutdated(call("cancel", []));
      if (!source || !instrument || this.card.hidden) return;
      say(this.status, "Listening…");
      const found = await this.#transform(source, instrument, unlessOutdated);
      const rate = instrument.description.sample_rate;
      const wet = this.sliders.reverb.input.valueAsNumber;
      const samples = wet ? await unlessOutdated(addReverb(found.audio, rate, wet)) : found.audio;
      const file = await unlessOutdated(call("toWav", [samples, rate]));
      this.result.show(instrument.name, { file, samples, rate });
      this.original.showPitch(found.pitch);
      this.result.showPitch(found.pitch.map((pitch) => pitch && pitch + found.semitones));
      const download = `${source.name.replace(/\.\w+$/, "")} as ${instrument.name}.wav`;
      Object.assign(this.link, { href: this.result.audio.src, download, hidden: false });
      const octaves = Math.abs(found.semitones / 12);
      const moved = `${octaves} octave${octaves > 1 ? "s" : ""} ${found.semitones > 0 ? "higher" : "lower"}`;
      const pitch = ` It plays ${octaves ? `${moved} than` : "at the pitch of"} the original.`;
      say(this.status, `Ready.${found.pitch.length ? pitch : ""}`);
      if (play) this.result.play();
    } catch (error) {
      if (job === this.jobs) say(this.status, error);
    }
  }

  /**
   * @param {Source} source @param {import("./instrument.js").Instrument} instrument
   * @param {<T>(work: Promise<T>) => Promise<T>} wait
   */
  async #transform(source, instrument, wait) {
    const { encoder, sample_rate: rate } = instrument.description;
    const heardAt = encoder ? rate : ANALYSIS_RATE;
    if (source.rate !== heardAt) {
      source.rate = undefined;
      this.original.show(source.name);
      const channels = await wait(decode(source.file, heardAt));
      this.original.show(source.name, { file: source.file, samples: channels[0], rate: heardAt });
      if (!channels.some((channel) => channel.some((x) => Math.abs(x) > SILENT_PEAK))) {
        throw new Trouble("That sound is silent. Check that the microphone is not muted, or try another file.");
      }
      await wait(call("setSource", [channels], channels.map((channel) => channel.buffer)));
      source.rate = heardAt;
    }
    const { octave, loudness, mix } = this.sliders;
    const changes = {
      octave: octave.input.valueAsNumber,
      loudness: loudness.input.valueAsNumber,
      mix: mix.input.valueAsNumber,
    };
    if (!encoder && source.example !== undefined && !Object.values(changes).some(Boolean)) {
      const { audio: url, semitones } = instrument.examples[source.example];
      const [audio] = await wait(decode(await fetchSound(url), rate));
      return { audio, semitones, pitch: Float32Array.from(this.examples[source.example].pitch) };
    }
    await wait(instrument.load());
    listeners.onProgress = (done) => {
      if (this.link.hidden && this.source === source) {
        say(this.status, `Transforming… ${percent(Math.floor(20 * done) / 20)}`);
      }
    };
    if (encoder) {
      const faders = Object.fromEntries(this.faders.map(({ input }) => [input.name, input.valueAsNumber]));
      return wait(call("fade", [instrument.url, faders, changes.mix]));
    }
    const toMix = changes.mix && rate !== ANALYSIS_RATE ? await wait(decode(source.file, rate)) : null;
    const found = await wait(call("transfer", [instrument.url, changes, toMix]));
    if (!found) throw new Trouble("No melody was found. Try clear, held notes, close to the microphone.");
    return found;
  }
}
