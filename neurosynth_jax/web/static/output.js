// The one owner of what sounds: a finished sound, the live output, and the memory of its last phrase.

import { Trouble } from "./dom.js";
import { call } from "./engine.js";
import { Sound } from "./sound.js";
import { state, update } from "./state.js";

const REST_SECONDS = 2; // A longer one ends a phrase.
const LONGEST_PHRASE_SECONDS = 120;

const element = new Audio();
element.onpause = element.onerror = () => element.paused && update({ playing: undefined });
/** @type {Sound | undefined} */
let loaded;

/** @param {Sound} sound @param {number} [share] Of its length, from where it plays. By default where it paused. */
export function play(sound, share) {
  if (sound !== loaded || element.src !== sound.url) element.src = (loaded = sound).url;
  if (share !== undefined) element.currentTime = share * sound.seconds;
  update({ playing: sound });
  element.play().catch(() => element.paused && update({ playing: undefined }));
}

export function pause() {
  element.pause();
  update({ playing: undefined });
}

/** @param {Sound} sound Gives the share of it that has been played. */
export const position = (sound) => (sound === loaded && !element.ended ? element.currentTime / sound.seconds : 0);

/** @type {{first: number, audio: Samples}[]} What was played live, by the output's clock. */
let phrase = [];

/** @param {string} title @param {Float32Array} samples @param {number} rate */
export function remember(title, samples, rate) {
  phrase = [];
  update({ heard: new Sound(title, `${title}.wav`, samples, rate) });
}

/** @param {{first: number, audio: Samples, isLast: boolean}} part @param {number} rate */
function hear({ first, audio, isLast }, rate) {
  const last = phrase.at(-1);
  if (last && first - last.first - last.audio.length > REST_SECONDS * rate) phrase = [];
  phrase.push({ first, audio });
  while (first - phrase[0].first > LONGEST_PHRASE_SECONDS * rate) phrase.shift();
  if (!isLast) return;
  const samples = new Float32Array(first + audio.length - phrase[0].first);
  for (const part of phrase) samples.set(part.audio, part.first - phrase[0].first);
  const title = `${player} phrase`;
  update({ heard: new Sound(title, `${title}.wav`, samples, rate) });
}

let player = "";

/** @param {string} name Of the instrument that plays from now on. */
export function playedBy(name) {
  if (name !== player) phrase = [];
  player = name;
}

/** @type {ReturnType<typeof open> | undefined} */
let opened;

/** The live output. It stays suspended until a click or a key, as browsers want. */
export const liveOutput = () => (opened ??= open());

async function open() {
  const context = new AudioContext({ latencyHint: "interactive" });
  // Within the gesture itself, as Safari wants. It also stops the output after a call.
  for (const type of ["pointerdown", "pointerup", "click", "keydown"]) {
    addEventListener(type, () => context.state !== "running" && context.resume(), true);
  }
  if (!context.audioWorklet) throw new Trouble("Playing live needs an https:// address. Open the page there.");
  await context.audioWorklet.addModule(new URL("worklet.js", import.meta.url));
  /** @type {AudioWorkletNodeOptions} */
  const mono = { outputChannelCount: [1], channelCount: 1, channelCountMode: "explicit" };
  const node = new AudioWorkletNode(context, "player", mono);
  node.connect(context.destination);
  node.port.onmessage = ({ data }) => {
    if (data.audio) return hear(data, context.sampleRate);
    const deviceMs = 1000 * (context.baseLatency + (context.outputLatency || 0));
    update(data.pageMs ? { delay: { ...data, deviceMs } } : data);
  };
  const { port1, port2 } = new MessageChannel();
  await call("connect", [port2, context.sampleRate], [port2]);
  node.port.postMessage(null, [port1]);
  return { context, node };
}

/** Stops everything that sounds. */
export function hush() {
  if (state.playing) pause();
  call("hush", []).catch(() => {}); // A broken worker is reported at the first use.
}
