/**
 * Mono, in 16 bits. Audio that would clip is turned down.
 * @param {Float32Array} audio @param {number} rate
 */
export function toWav(audio, rate) {
  const bytes = 2 * audio.length;
  const header = new DataView(new ArrayBuffer(44));
  for (const [start, text] of Object.entries({ 0: "RIFF", 8: "WAVEfmt ", 36: "data" })) {
    [...text].forEach((letter, index) => header.setUint8(+start + index, letter.charCodeAt(0)));
  }
  // The words at 20 and 32 hold two fields each: PCM and one channel; 2 bytes and 16 bits a sample.
  const words = { 4: 36 + bytes, 16: 16, 20: 0x10001, 24: rate, 28: 2 * rate, 32: 0x100002, 40: bytes };
  for (const [start, word] of Object.entries(words)) header.setUint32(+start, word, true);
  const scale = 32767 / audio.reduce((peak, x) => Math.max(peak, Math.abs(x)), 1);
  const samples = new Int16Array(audio.length);
  audio.forEach((x, index) => (samples[index] = Math.round(x * scale)));
  return new Blob([header, samples], { type: "audio/wav" });
}
