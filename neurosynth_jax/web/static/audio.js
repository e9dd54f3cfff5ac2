// The browser's audio: decoding, the stock reverb and the microphone.

import { Trouble } from "./dom.js";

const LONGEST_MINUTES = 20;
const LARGEST_MEGABYTES = 500;
const FADE_SECONDS = 0.05;

let microphones = 0; // That are open, or being asked for.

/** @param {ArrayBuffer} bytes @param {number} rate */
const decodeAt = (bytes, rate) => new OfflineAudioContext(1, 1, rate).decodeAudioData(bytes);

/**
 * From the header, since decoding a long file can take more memory than a phone has. 0 if unknown.
 * @param {Blob} file
 */
async function statedSeconds(file) {
  const audio = Object.assign(new Audio(), { preload: "metadata", src: URL.createObjectURL(file) });
  await new Promise((resume) => {
    audio.onloadedmetadata = audio.onerror = resume;
    setTimeout(resume, 1000);
  });
  URL.revokeObjectURL(audio.src);
  return Number.isFinite(audio.duration) ? audio.duration : 0;
}

/** @param {Blob} file @param {number} rate @returns {Promise<Samples[]>} Its channels. */
export async function decode(file, rate) {
  const tooLong = new Trouble(`That file is too long. Cut it to ${LONGEST_MINUTES} minutes or less.`);
  if (file.size > LARGEST_MEGABYTES * 1e6) throw tooLong;
  if (file.size > 1e6 && (await statedSeconds(file)) > 60 * LONGEST_MINUTES) throw tooLong;
  const buffer = await decodeAt(await file.arrayBuffer(), rate).catch(() => {
    throw new Trouble("This browser cannot read that file as sound. Try a WAV or an MP3.");
  });
  if (buffer.duration > 60 * LONGEST_MINUTES) throw tooLong;
  return Array.from({ length: buffer.numberOfChannels }, (_, i) => buffer.getChannelData(i).slice());
}

/** @param {Samples} audio @param {number} rate @param {number} wet The echoes' share of the power. */
export async function addReverb(audio, rate, wet) {
  const buffer = await decodeAt(await (await fetch("reverb.wav")).arrayBuffer(), rate);
  const echoes = buffer.getChannelData(0);
  const gain = Math.sqrt(wet / echoes.reduce((sum, x) => sum + x * x, 0));
  echoes.forEach((x, index) => (echoes[index] = index ? gain * x : Math.sqrt(1 - wet)));
  const context = new OfflineAudioContext(1, audio.length, rate);
  const dry = context.createBuffer(1, audio.length, rate);
  dry.copyToChannel(audio, 0);
  const source = new AudioBufferSourceNode(context, { buffer: dry });
  source.connect(new ConvolverNode(context, { buffer, disableNormalization: true })).connect(context.destination);
  source.start();
  const mixed = (await context.startRendering()).getChannelData(0);
  const end = mixed.subarray(-Math.round(FADE_SECONDS * rate)); // Echoes that are cut off would click.
  end.forEach((x, index) => (end[index] = x * Math.cos((Math.PI / 2) * ((index + 1) / end.length)) ** 2));
  return mixed;
}

/** @param {"playback" | "play-and-record"} type Only the second lets Safari record. */
export function setAudioSession(type) {
  const { audioSession } = /** @type {any} */ (navigator);
  if (audioSession && !(type === "playback" && microphones)) audioSession.type = type;
}

export async function openMicrophone() {
  // These are made for speech, and take a held note for noise.
  const audio = { echoCancellation: false, noiseSuppression: false, autoGainControl: false };
  if (!navigator.mediaDevices) {
    throw new Trouble("A microphone needs an https:// address. Open the page there, or open a file.");
  }
  microphones++;
  setAudioSession("play-and-record");
  return navigator.mediaDevices.getUserMedia({ audio }).catch(({ name }) => {
    microphones--;
    setAudioSession("playback");
    throw new Trouble(
      name === "NotFoundError" || name === "NotReadableError"
        ? "No microphone could be used. Connect one, or close the app that has it, and try again."
        : "The microphone was refused. Allow it for this page, beside the address bar, and try again.",
    );
  });
}

/** @param {MediaStream} stream */
export function closeMicrophone(stream) {
  for (const track of stream.getTracks()) track.stop();
  microphones = Math.max(microphones - 1, 0);
  setAudioSession("playback");
}
