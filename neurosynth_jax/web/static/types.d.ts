// The formats that docs/export.md describes, and the globals of an AudioWorklet.

interface Control {
  unit: string;
  minimum: number;
  maximum: number;
  default: number | number[];
  size: number;
  description: string;
  timing: boolean;
  group: string;
  alias: { target: string; low: number; high: number } | null;
  trained: [number, number] | null;
}

interface Spread {
  low: number;
  lower_quartile: number;
  median: number;
  upper_quartile: number;
  high: number;
}

interface Analysis {
  graph: string;
  sample_rate: number;
  window: number;
  hop: number;
  frames: number;
  delays: Record<string, number>;
  ranges: Record<string, Spread>;
}

interface Encoder {
  graph: string;
  frames: number;
  margin: number;
}

/** A value for each named control. One number stands for all of a vector's. */
type Values = Record<string, number[]>;

/** What a MIDI device does to a note. The bend and the depth of vibrato are in semitones. */
interface Expression {
  bend: number;
  gain: number;
  vibrato: number;
}

interface Description {
  graph: string;
  credit: string;
  sample_rate: number;
  hop: number;
  frames: number;
  latency: number;
  noise_size: number;
  streams: boolean;
  release_seconds: number;
  line_release_seconds: number | null;
  articulation: Record<
    "attack_seconds" | "release_seconds" | "vibrato_hz" | "vibrato_semitones" | "vibrato_seconds" | "tremolo_db",
    number
  >;
  controls: Record<string, Control>;
  presets: Record<string, Values>;
  key_gains: Record<string, number[]>;
  gestures: Record<string, number[][]>;
  state: Record<string, { shape: number[]; initial: number[] }>;
  analysis?: Analysis;
  encoder?: Encoder;
}

interface Listed {
  name: string;
  description: string;
  upload: "" | "note" | "sound";
  examples: { audio: string; semitones: number }[];
}

interface Site {
  instruments: Listed[];
  examples: { name: string; audio: string; pitch: number[] }[];
}

/** From the worker to the worklet: a track's audio from its sample `first` on, in place of what it had. */
interface Piece {
  id: number;
  first: number;
  audio: Samples;
  isLast: boolean;
  isTake?: boolean; // The page has it whole, so it is no part of a phrase.
  pace?: { pageMs: number; voices: number }; // The time since its key was pressed, and how many notes fit.
}

type Samples = Float32Array<ArrayBuffer>;

declare const sampleRate: number;
declare const currentFrame: number;
declare class AudioWorkletProcessor {
  readonly port: MessagePort;
}
declare function registerProcessor(name: string, processor: unknown): void;
