// Lists the instruments, and joins the parts of the page to the state.

import { setAudioSession } from "./audio.js";
import { find, make, Trouble } from "./dom.js";
import { cancel } from "./engine.js";
import { Instrument } from "./instrument.js";
import { hush } from "./output.js";
import { Stage } from "./play.js";
import { tell, update } from "./state.js";
import { showStatus } from "./status.js";
import { Transformer } from "./transform.js";

/** @param {string} url */
async function fetchJson(url) {
  try {
    return await (await fetch(url)).json();
  } catch {
    throw new Trouble("Part of the page could not be loaded. Check your connection, and reload the page.");
  }
}

const stage = new Stage();
/** @type {Transformer | undefined} */
let transformer;

function stop() {
  cancel("transform", "take");
  stage.silence();
  hush();
  tell("");
}

async function start() {
  setAudioSession("playback"); // Or an iPhone's silent switch mutes the page.
  /** @type {[Site, string[]]} */
  const [site, jobs] = await Promise.all([fetchJson("site.json"), fetchJson("jobs.json")]);
  const found = await Promise.allSettled(
    site.instruments.map(async (listed, index) => new Instrument(listed, await fetchJson(listed.description), jobs[index])),
  );
  const instruments = found.flatMap((one) => (one.status === "fulfilled" ? [one.value] : []));
  const failure = found.find((one) => one.status === "rejected")?.reason;
  if (!instruments.length) throw failure;
  transformer = new Transformer(site.examples);

  /** @param {Instrument} instrument */
  function choose(instrument) {
    stop();
    cancel("load");
    update({ instrument, delay: undefined });
    const { credit } = instrument.description;
    find("#credit").textContent = credit && `${instrument.name} was learned from: ${credit}`;
    stage.choose(instrument);
    transformer?.choose(instrument);
  }

  instruments.forEach((instrument, index) => {
    const input = make("input", { type: "radio", name: "instrument", checked: !index, onchange: () => choose(instrument) });
    find("#instruments").append(make("label", {}, input, make("span", {}, instrument.name)));
  });
  if (!site.examples.length) find("h1").textContent = "Play it in your browser.";
  choose(instruments[0]);
  if (failure) tell(failure);
}

showStatus(() => {
  stop();
  transformer?.recorder.interrupt();
});
start().catch(tell);
