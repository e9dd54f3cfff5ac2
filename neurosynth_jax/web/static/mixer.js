// Adds up the tracks that the worker renders ahead. This runs in the audio thread.

const GAIN = 0.6; // Leaves room for chords.
const KNEE = 0.7;
const FADE_SAMPLES = 192;

/** @param {number} sample */
function limit(sample) {
  const x = GAIN * sample;
  const over = Math.abs(x) - KNEE;
  return over > 0 ? Math.sign(x) * (KNEE + (1 - KNEE) * Math.tanh(over / (1 - KNEE))) : x;
}

export class Mixer {
  /** @type {Map<number, {played: number, first: number, audio: Samples, isLast: boolean, isLate: boolean, isTake?: boolean}>} */
  tracks = new Map();
  dropouts = 0;

  /**
   * A new track starts at once. In an old one the piece is faded in, from the playhead if it comes late.
   * @param {Piece} piece
   */
  take({ id, first, audio, isLast, isTake }) {
    const old = this.tracks.get(id);
    if (!old) return void (first || this.tracks.set(id, { played: 0, first, audio, isLast, isTake, isLate: false }));
    const unplayed = old.audio.subarray(old.played - old.first);
    const kept = Math.min(Math.max(first - old.played, 0), unplayed.length);
    const fresh = audio.subarray(Math.max(old.played - first, 0));
    const replaced = unplayed.subarray(kept, kept + FADE_SAMPLES);
    const joined = new Float32Array(kept + Math.max(fresh.length, replaced.length));
    joined.set(unplayed.subarray(0, kept));
    joined.set(fresh, kept);
    replaced.forEach((x, i) => (joined[kept + i] += (1 - i / replaced.length) * (x - joined[kept + i])));
    Object.assign(old, { first: old.played, audio: joined, isLast, isLate: false });
  }

  /** Fades all tracks out. */
  silence() {
    for (const [id, { played }] of this.tracks) this.take({ id, first: played, audio: new Float32Array(), isLast: true });
  }

  /** @param {Samples} output A track that runs dry waits, and counts as a dropout. */
  mix(output) {
    output.fill(0);
    for (const [id, track] of this.tracks) {
      const start = track.played - track.first;
      const count = Math.min(output.length, track.audio.length - start);
      for (let index = 0; index < count; index++) output[index] += track.audio[start + index];
      track.played += count;
      if (count === output.length) continue;
      if (track.isLast) this.tracks.delete(id);
      else if (!track.isLate) this.dropouts++;
      track.isLate = true;
    }
    for (let index = 0; index < output.length; index++) output[index] = limit(output[index]);
  }
}
