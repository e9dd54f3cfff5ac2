// "Transform a sound": from a recording, a file or an example to a result to hear and keep.

import { addReverb, decode } from "./audio.js";
import { find, make, percent, slider, Trouble, write } from "./dom.js";
import { call, cancel, work } from "./engine.js";
import { signed } from "./faders.js";
import { Lane } from "./lane.js";
import { play } from "./output.js";
import { Recorder } from "./recorder.js";
import { Sound } from "./sound.js";
import { state, tell, update, watch } from "./state.js";
import { upload } from "./upload.js";

/** @typedef {import("./state.js").Source} Source */
/** @typedef {import("./instrument.js").Instrument} Instrument */
/** @typedef {import("./engine.js").Job} Job */
/** @typedef {{audio: Samples, file?: Blob, melodies?: Float32Array[], remark?: string}} Made */

const ANALYSIS_RATE = 16000;
const SILENT_PEAK = 1e-4;
const LONGEST_NOTE_SECONDS = 4.5;

/** @param {string} url */
async function fetchSound(url) {
  const response = await fetch(url).catch(() => null);
  if (!response?.ok) throw new Trouble("That example could not be loaded. Check your connection.");
  return response.blob();
}

/** @param {Source} source */
const stem = ({ name }) => name.replace(/\.\w+$/, "");

/** @param {Instrument} instrument */
function advice({ description, upload }) {
  if (upload) return upload === "note" ? "Give it one note, and play that on the keys." : "Any sound comes back from the network.";
  if (description.encoder) return "Any sound will do: drum on the table, then move the controls.";
  return "One note at a time works best: hum, sing or whistle.";
}

/** @param {Float32Array} pitch @param {number} semitones */
function moved(pitch, semitones) {
  const octaves = Math.abs(semitones / 12);
  const how = `${octaves} octave${octaves > 1 ? "s" : ""} ${semitones > 0 ? "higher" : "lower"} than`;
  return {
    melodies: [pitch, pitch.map((value) => value && value + semitones)],
    remark: `It plays ${octaves ? how : "at the pitch of"} the original.`,
  };
}

/** @param {import("./engine.js").Kind} kind */
const has = (kind) => state.jobs.some((job) => job.kind === kind);

/** @param {Instrument | undefined} instrument */
const listeningRate = (instrument) => (!instrument || instrument.description.analysis ? ANALYSIS_RATE : instrument.description.sample_rate);

export class Transformer {
  card = find("#transform");
  lanes = [new Lane(find("#source")), new Lane(find("#result"))];
  recorder = new Recorder((take) => this.#open(take, true));
  sliders = {
    octave: slider("octave", { min: -3, max: 3, step: 1, value: 0 }, signed),
    loudness: slider("loudness", { min: -20, max: 12, step: 1, value: 0 }, (x) => `${signed(x)} dB`),
    mix: slider("mix", { min: 0, max: 1, step: 0.05, value: 0 }, (x) => `${percent(x)} original`),
    reverb: slider("reverb", { min: 0, max: 0.6, step: 0.05, value: 0 }, percent),
  };
  /** The rate at which the worker has the original. */
  #sentAt = 0;
  /** @type {Source | undefined} The last that the visitor chose. */
  #wanted;

  /** @param {Site["examples"]} examples */
  constructor(examples) {
    this.examples = examples;
    update({ sources: examples.map(({ name }, example) => ({ name, example, file: new Blob() })) });
    const picker = /** @type {HTMLInputElement} */ (find("#file"));
    find("#open").onclick = () => picker.click();
    picker.onchange = () => {
      this.#take([...(picker.files ?? [])]);
      picker.value = ""; // So that the same file can be chosen again.
    };
    // Anywhere on the page, or a near miss would replace the page with the file.
    document.ondragover = document.ondragleave = document.ondrop = (event) => {
      event.preventDefault();
      this.card.classList.toggle("dropping", event.type === "dragover");
      if (event.type === "drop") this.#take([...(event.dataTransfer?.files ?? [])]);
    };
    find("#adjustments").onchange = () => this.#again();
    find("#knobs").onchange = () => state.instrument?.makesTakes && (state.instrument.result || has("transform")) && this.#again();
    watch(() => this.#draw());
  }

  /** @param {Instrument} instrument */
  choose(instrument) {
    const { analysis } = instrument.description;
    const { octave, loudness, mix, reverb } = this.sliders;
    const shown = instrument.upload ? [] : [...(analysis ? [octave, loudness] : instrument.faders), mix, reverb];
    find("#adjustments").replaceChildren(...shown.map(({ label }) => label));
    find("#transform-hint").textContent = `${advice(instrument)} You can drop a file here.`;
    if (!instrument.transforms) return this.recorder.interrupt();
    if (state.recorder !== "off" || has("open")) return;
    const source = state.original?.source;
    if (!source) return void (analysis && this.#open(state.sources[0]));
    // The examples are tunes, which suit only some instruments. What a server made has no controls to change.
    const wasMade = instrument.result?.source === source;
    const suits = analysis || (source.example === undefined && instrument.upload !== "note");
    if (wasMade ? !instrument.upload : suits) this.#transform(false);
  }

  #draw() {
    const { instrument, original, sources } = state;
    this.card.hidden = !instrument?.transforms;
    const result = instrument?.result?.source === original?.source ? instrument?.result : undefined;
    this.lanes[0].show("Original", original?.sound, result?.melodies[0]);
    this.lanes[1].show(has("transform") ? "" : "Record, or choose a sound above", result?.sound, result?.melodies[1]);
    write(find("#remark"), result?.remark ?? "");
    const list = find("#sources");
    for (const source of sources.slice(list.children.length)) {
      list.append(make("button", { onclick: () => this.#open(source, true) }, stem(source)));
    }
    sources.forEach((source, index) => (list.children[index].ariaPressed = `${source === original?.source}`));
  }

  /** @param {File[]} files */
  #take(files) {
    const { instrument } = state;
    const [first, ...others] = files.map((file) => ({ name: file.name, file }));
    if (!first || !instrument) return;
    if (instrument.transforms) {
      update({ sources: [...state.sources, ...others] });
      this.#open(first);
      if (others.length) tell("The other files wait beside Open a file.");
    } else if (instrument.upload) {
      tell(new Trouble(`${instrument.name} needs Python to take a recording. Run neurosynth serve, and drop it there.`));
    } else tell(new Trouble("This instrument does not transform sounds. Choose another."));
  }

  /**
   * Nothing else changes until it has proved to be a sound.
   * @param {Source} source @param {boolean} [plays] Whether the result starts by itself.
   */
  async #open(source, plays = false) {
    const [rate, recorder] = [listeningRate(state.instrument), state.recorder];
    this.#wanted = source;
    tell("");
    try {
      const channels = await work("open", `Opening ${stem(source)}`, async () => {
        if (source.example !== undefined) source.file = await fetchSound(this.examples[source.example].audio);
        return decode(source.file, rate);
      });
      if (!channels.some((channel) => channel.some((x) => Math.abs(x) > SILENT_PEAK))) {
        throw new Trouble("That sound is silent. Check that the microphone is not muted, or try another file.");
      }
      update({ sources: [...new Set([...state.sources, source])] });
      if (source !== this.#wanted || (recorder === "off" && state.recorder !== "off")) return; // A later choice stands.
      this.recorder.interrupt();
      const fileName = source.example === undefined ? source.name : `${source.name}.wav`;
      update({ original: { source, sound: new Sound(source.name, fileName, channels[0], rate, source.file) } });
      this.#send(channels, rate);
      if (state.instrument?.transforms) this.#transform(plays);
    } catch (error) {
      tell(error);
    }
  }

  /** @param {Samples[]} channels @param {number} rate */
  #send(channels, rate) {
    this.#sentAt = rate;
    call("setSource", [channels], channels.map((channel) => channel.buffer)).catch(tell);
  }

  /** With changed controls. A recording will get those of when it ends. */
  #again() {
    if (state.recorder !== "off") return;
    tell("");
    this.#transform(Boolean(state.playing) && state.playing === state.instrument?.result?.sound);
  }

  /** @param {boolean} plays */
  async #transform(plays) {
    const { instrument, original } = state;
    if (!instrument || !original) return;
    const [{ source }, rate, heardAt] = [original, instrument.description.sample_rate, listeningRate(instrument)];
    cancel("transform");
    instrument.result = undefined; // It no longer fits the controls, even if the new one is cancelled.
    try {
      const result = await work("transform", `Transforming ${stem(source)}`, async (job) => {
        if (!instrument.job && this.#sentAt !== heardAt) this.#send(await job.wait(decode(source.file, heardAt)), heardAt);
        const made = await (instrument.job ? this.#onServer(job, original, instrument) : this.#here(job, source, instrument));
        const file = made.file ?? (await job.wait(call("toWav", [made.audio, rate])));
        const sound = new Sound(instrument.name, `${stem(source)} as ${instrument.name}.wav`, made.audio, rate, file);
        return (instrument.result = { source, sound, melodies: made.melodies ?? [], remark: made.remark ?? "" });
      });
      if (plays) play(result.sound);
    } catch (error) {
      tell(error);
    }
  }

  /** @param {Job} job @param {Source} source @param {Instrument} instrument @returns {Promise<Made>} */
  async #here(job, source, instrument) {
    const { url, description } = instrument;
    const rate = description.sample_rate;
    const [octave, loudness, mix, wet] = Object.values(this.sliders).map(({ input }) => input.valueAsNumber);
    /** @type {Made} */
    let made;
    if (description.encoder) {
      await job.wait(instrument.load());
      const faders = Object.fromEntries(instrument.faders.map(({ input }) => [input.name, input.valueAsNumber]));
      made = await job.run("fade", [url, faders, instrument.makesTakes ? instrument.knobs.values : {}, mix]);
    } else if (source.example !== undefined && !(octave || loudness || mix)) {
      const { audio, semitones } = instrument.examples[source.example];
      const [samples] = await job.wait(decode(await fetchSound(audio), rate));
      made = { audio: samples, ...moved(Float32Array.from(this.examples[source.example].pitch), semitones) };
    } else {
      await job.wait(instrument.load());
      const toMix = mix && rate !== ANALYSIS_RATE ? await job.wait(decode(source.file, rate)) : null;
      const found = await job.run("transfer", [url, { octave, loudness, mix }, toMix]);
      if (!found) throw new Trouble("No melody was found. Try clear, held notes, close to the microphone.");
      made = { audio: found.audio, ...moved(found.pitch, found.semitones) };
    }
    return wet ? { ...made, audio: await job.wait(addReverb(made.audio, rate, wet)) } : made;
  }

  /** @param {Job} job @param {{source: Source, sound: Sound}} original @param {Instrument} instrument @returns {Promise<Made>} */
  async #onServer(job, { source, sound }, instrument) {
    const rate = instrument.description.sample_rate;
    const answer = await job.wait(upload(job, instrument.job ?? "", source.file));
    if (instrument.upload === "sound") {
      const file = new Blob([answer], { type: "audio/wav" });
      return { audio: (await job.wait(decode(file, rate)))[0], file };
    }
    const { values, key_gains: gains, doubts } = JSON.parse(await job.wait(answer.text()));
    instrument.knobs.add(source, stem(source), values, gains);
    await job.wait(instrument.load());
    const { audio } = await job.run("renderValues", [instrument.url, values, Math.round(rate * Math.min(sound.seconds, LONGEST_NOTE_SECONDS))]);
    return { audio, remark: `The keys now play it.${doubts.length ? ` But ${doubts.join("; ")}.` : ""}` };
  }
}
