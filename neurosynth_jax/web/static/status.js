// The bar that stays in view: what the page is doing, what went wrong, and a way to stop.

import { find, Trouble, write } from "./dom.js";
import { state, watch } from "./state.js";

/** @param {unknown} news */
function wording(news) {
  if (typeof news === "string") return news;
  return news instanceof Trouble ? news.message : `Something went wrong (${news}). Try again, or reload the page.`;
}

function activity() {
  if (state.recorder === "asking") return "Waiting for the microphone…";
  if (state.recorder === "on") return "Recording…";
  const [job, ...others] = state.jobs;
  if (!job) return state.isSinging ? "Listening. Wear headphones, or the instrument will hear itself." : "";
  return `${job.title}…${others.length ? ` (${others.length} more to come)` : ""}`;
}

/** @param {() => void} stop */
export function showStatus(stop) {
  const bar = /** @type {HTMLProgressElement} */ (find("progress"));
  find("#stop").onclick = ({ detail: clicks }) => {
    stop();
    if (!clicks) find("#instruments :checked").focus(); // From a keyboard, whose focus would vanish with the button.
  };
  watch(() => {
    const { jobs, news } = state;
    write(find("#news"), wording(news));
    find("#news").classList.toggle("trouble", typeof news !== "string");
    write(find("#activity"), activity());
    bar.hidden = !jobs.length;
    if (jobs[0]?.percent) bar.value = jobs[0].percent;
    else bar.removeAttribute("value");
    const canStop = state.playing || state.isSounding || state.isSinging || jobs.some(({ kind }) => kind === "transform" || kind === "take");
    find("#stop").hidden = !canStop;
    find("#status").classList.toggle("idle", !(canStop || news || activity()));
  });
}
