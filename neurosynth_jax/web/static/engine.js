// The page's side of the worker, and the one owner of all long work.

import { state, update } from "./state.js";

/** @typedef {typeof import("./worker.js").api} Api */
/** @typedef {typeof import("./worker.js").tasks} Tasks */
/** @typedef {"load" | "open" | "transform" | "take"} Kind */
/** @template Task @typedef {Task extends (pause: any, ...values: infer Values) => any ? Values : never} ValuesOf */

const worker = new Worker(new URL("worker.js", import.meta.url), { type: "module" });
/** @type {Map<number, {resolve: (result: any) => void, reject: (error: Error) => void, job?: Job}>} */
const waiting = new Map();
let calls = 0;
let broken = false;

/** @param {MessageEvent} event */
worker.onmessage = ({ data: { id, result, error, progress } }) => {
  if (progress !== undefined) return waiting.get(id)?.job?.report(progress);
  if (error === undefined) waiting.get(id)?.resolve(result);
  else waiting.get(id)?.reject(new Error(error));
  waiting.delete(id);
};

worker.onerror = () => {
  broken = true;
  for (const { reject } of waiting.values()) reject(new Error("the sound engine did not start"));
};

/** @param {string} name @param {unknown[]} values @param {Transferable[]} given @param {Job} [job] */
function send(name, values, given, job) {
  return new Promise((resolve, reject) => {
    if (broken) return reject(new Error("the sound engine did not start"));
    const id = ++calls;
    waiting.set(id, { resolve, reject, job });
    worker.postMessage({ id, name, values }, given);
    job?.signal.addEventListener("abort", () => waiting.has(id) && call("cancel", [id]));
  });
}

/**
 * @template {keyof Api} Name
 * @param {Name} name @param {Parameters<Api[Name]>} values
 * @param {Transferable[]} [given] What the page hands over, and can no longer use.
 * @returns {Promise<Awaited<ReturnType<Api[Name]>>>}
 */
export const call = (name, values, given = []) => send(name, values, given);

/** Work that the visitor sees, and that can be cancelled. */
export class Job {
  #controller = new AbortController();
  signal = this.#controller.signal;
  percent = 0;

  /** @param {Kind} kind @param {string} title */
  constructor(kind, title) {
    this.kind = kind;
    this.title = title;
  }

  /** @param {number} share */
  report(share) {
    const before = this.percent;
    this.percent = Math.floor(100 * share);
    if (this.percent !== before) update();
  }

  /**
   * Throws if the job was cancelled meanwhile, so that nothing outdated reaches the state.
   * @template T @param {Promise<T>} promise
   */
  wait(promise) {
    return promise.finally(() => this.signal.throwIfAborted());
  }

  /**
   * @template {keyof Tasks} Name
   * @param {Name} name @param {ValuesOf<Tasks[Name]>} values
   * @returns {Promise<Awaited<ReturnType<Tasks[Name]>>>}
   */
  run(name, values) {
    this.signal.throwIfAborted();
    return this.wait(send(name, values, [], this));
  }

  end() {
    this.#controller.abort();
    update({ jobs: state.jobs.filter((job) => job !== this) });
  }
}

/**
 * @template T
 * @param {Kind} kind @param {string} title @param {(job: Job) => Promise<T>} steps
 */
export async function work(kind, title, steps) {
  const job = new Job(kind, title);
  update({ jobs: [...state.jobs, job] });
  return job.wait(steps(job)).finally(() => job.end());
}

/** @param {Kind[]} kinds */
export function cancel(...kinds) {
  for (const job of state.jobs) if (kinds.includes(job.kind)) job.end();
}
