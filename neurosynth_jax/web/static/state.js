// All that the page knows. Parts change it only by `update`, and are drawn from it alone.

/** @typedef {import("./sound.js").Sound} Sound */
/** @typedef {{name: string, file: Blob, example?: number}} Source */

export const state = {
  /** @type {import("./instrument.js").Instrument | undefined} The chosen one. It keeps its own controls and result. */
  instrument: undefined,
  /** @type {Source[]} The examples, and every take and file so far. */
  sources: [],
  /** @type {{source: Source, sound: Sound} | undefined} */
  original: undefined,
  /** @type {Sound | undefined} The last take, gesture or phrase. */
  heard: undefined,
  /** @type {Sound | undefined} */
  playing: undefined,
  isSounding: false, // The live output.
  isSinging: false,
  /** @type {"off" | "asking" | "on"} */
  recorder: "off",
  /** @type {import("./engine.js").Job[]} */
  jobs: [],
  /** @type {unknown} Text, or an error. It stands until the visitor does something else. */
  news: "",
  /** @type {{pageMs: number, deviceMs: number, voices: number} | undefined} From a key to its sound, and how many notes fit. */
  delay: undefined,
  dropouts: 0,
};

/** @type {(() => void)[]} */
const views = [];

/** @param {Partial<typeof state>} [changes] */
export function update(changes) {
  Object.assign(state, changes);
  for (const draw of views) draw();
}

/** @param {() => void} draw Is called after every change. */
export function watch(draw) {
  views.push(draw);
}

/** @param {unknown} news Work that was cancelled is none. */
export function tell(news) {
  if (!(news instanceof DOMException && news.name === "AbortError")) update({ news });
}
