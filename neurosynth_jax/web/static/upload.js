// Has `neurosynth serve` encode a recording. `make_server` describes the answer.

import { Trouble } from "./dom.js";

const [FAILED, DONE] = [254, 255];

/** @param {import("./engine.js").Job} job @param {string} path @param {Blob} file */
export async function upload(job, path, file) {
  const gone = new Trouble("The server does not answer. Start neurosynth serve again.");
  const response = await fetch(path, { method: "POST", body: file, signal: job.signal }).catch(() => null);
  if (!response?.ok || !response.body) throw gone;
  const reader = response.body.getReader();
  /** @type {Uint8Array<ArrayBuffer>[]} */
  const parts = [];
  for (let chunk; (chunk = (await reader.read().catch(() => null))?.value); ) {
    const start = parts.length ? 0 : chunk.findIndex((byte) => byte >= FAILED);
    if (start < 0) job.report(chunk[chunk.length - 1] / 100);
    else parts.push(chunk.subarray(start));
  }
  if (!parts.length) throw gone;
  const answer = new Blob(parts).slice(1);
  if (parts[0][0] === DONE) return answer;
  throw new Trouble(`That sound could not be encoded (${await answer.text()}).`);
}
