// The page's side of the worker.

/** @typedef {typeof import("./worker.js").api} Api */

const worker = new Worker(new URL("worker.js", import.meta.url), { type: "module" });
/** @type {Map<number, {resolve: (result: any) => void, reject: (error: Error) => void}>} */
const waiting = new Map();
let calls = 0;
let broken = false;

/** Set `onProgress` to hear how far a transfer has come, from 0 to 1. */
export const listeners = { onProgress: (/** @type {number} */ _) => {} };

/** @param {MessageEvent} event */
worker.onmessage = ({ data: { id, result, error, progress } }) => {
  if (id === undefined) return listeners.onProgress(progress);
  if (error === undefined) waiting.get(id)?.resolve(result);
  else waiting.get(id)?.reject(new Error(error));
  waiting.delete(id);
};

worker.onerror = () => {
  broken = true;
  for (const { reject } of waiting.values()) reject(new Error("the sound engine did not start"));
};

/**
 * @template {keyof Api} Name
 * @param {Name} name @param {Parameters<Api[Name]>} values
 * @param {Transferable[]} [given] What the page hands over, and can no longer use.
 * @returns {Promise<Awaited<ReturnType<Api[Name]>>>}
 */
export function call(name, values, given = []) {
  return new Promise((resolve, reject) => {
    if (broken) return reject(new Error("the sound engine did not start"));
    waiting.set(++calls, { resolve, reject });
    worker.postMessage({ id: calls, name, values }, given);
  });
}
