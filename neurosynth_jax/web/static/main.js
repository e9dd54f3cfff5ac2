// Lists the instruments, and hands the chosen one to both halves of the page.

import { setAudioSession } from "./audio.js";
import { find, make, say, Trouble } from "./dom.js";
import { Instrument } from "./instrument.js";
import { Stage } from "./play.js";
import { Transformer } from "./transform.js";

const status = find("#model-status");

/** @param {string} url */
async function fetchJson(url) {
  try {
    return await (await fetch(url)).json();
  } catch {
    throw new Trouble("Part of the page could not be loaded. Check your connection, and reload the page.");
  }
}

async function start() {
  setAudioSession("playback"); // Or an iPhone's silent switch mutes the page.
  /** @type {Site} */
  const site = await fetchJson("site.json");
  const found = await Promise.allSettled(
    site.instruments.map(async (listed) => new Instrument(listed, await fetchJson(listed.description))),
  );
  const instruments = found.flatMap((one) => (one.status === "fulfilled" ? [one.value] : []));
  const failure = found.find((one) => one.status === "rejected")?.reason;
  if (!instruments.length) throw failure;
  const cards = [new Transformer(site.examples), new Stage()];

  /** @param {Instrument} instrument */
  function show(instrument) {
    const { credit } = instrument.description;
    say(status, "");
    find("#credit").textContent = credit && `${instrument.name} was learned from: ${credit}`;
    for (const card of cards) card.choose(instrument);
  }

  instruments.forEach((instrument, index) => {
    const onchange = () => {
      show(instrument);
      instrument.load().catch(() => {}); // It has told the visitor.
    };
    const input = make("input", { type: "radio", name: "instrument", checked: !index, onchange });
    find("#instruments").append(make("label", {}, input, make("span", {}, instrument.name)));
  });
  if (!site.examples.length) find("h1").textContent = "Play it in your browser.";
  show(instruments[0]);
  if (failure) say(status, failure);
}

start().catch((error) => say(status, error));
