"""The web player in headless Chromium, for its benchmark and its tests."""

import contextlib
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import librosa
import numpy as np
import soundfile

import neurosynth_jax as ns
from benchmarks.harness import stolen_seconds
from neurosynth_jax.web import examples
from neurosynth_jax.web.server import ADDRESS, make_server
from neurosynth_jax.web.site import build_site

_QUIET = ["--disable-quic", "--disable-background-networking", "--disable-component-update"]
# Listens to whatever the page plays, from outside it.
_TAP = """
const connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (target, ...rest) {
  if (target instanceof AudioDestinationNode && this.context instanceof AudioContext) {
    window.tap ??= new AnalyserNode(this.context, { fftSize: 32768 });
    connect.call(this, window.tap);
  }
  return connect.call(this, target, ...rest);
};
window.heard = (samples = 32768) => {
  const audio = new Float32Array(32768);
  window.tap?.getFloatTimeDomainData(audio);
  return [...audio.subarray(-samples)];
};
"""


@contextlib.contextmanager
def hosting(files: Mapping[str, bytes]) -> Iterator[str]:
    """The address of a site, under a sub-path as on a shared host."""
    with make_server({f"my/page/{name}": data for name, data in files.items()}, port=0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://{ADDRESS}:{server.server_port}/my/page/index.html"
        finally:
            server.shutdown()


@contextlib.contextmanager
def chromium(microphone: Path | None = None) -> Iterator[Any]:
    """The Chromium on the PATH or in NEUROSYNTH_CHROMIUM, or else Playwright's own."""
    from playwright.sync_api import sync_playwright

    found = shutil.which("chromium") or shutil.which("chromium-browser")
    flags = [*_QUIET, "--use-fake-device-for-media-stream"]
    flags += [f"--use-file-for-fake-audio-capture={microphone}"] if microphone else []
    with sync_playwright() as playwright:
        path = os.environ.get("NEUROSYNTH_CHROMIUM") or found
        with contextlib.closing(
            playwright.chromium.launch(executable_path=path, args=flags)
        ) as browser:
            yield browser


def new_page(browser: Any, **options: Any) -> Any:
    page = browser.new_context(**options).new_page()
    page.set_default_timeout(60_000)
    page.add_init_script(_TAP)
    return page


def choose(page: Any, name: str) -> None:
    """Chooses an instrument, and waits for its model."""
    page.locator("#instruments").get_by_text(name, exact=True).click()
    settle(page)


def settle(page: Any) -> None:
    page.locator("#activity:empty").wait_for(state="attached")


def transform(page: Any, path: Path, *, timeout_seconds: float = 60) -> None:
    page.set_input_files("#file", path)
    page.locator(f'#download[download^="{path.stem}"]').wait_for(timeout=1000 * timeout_seconds)


def download(page: Any, lane: str = "#result") -> Path:
    with page.expect_download() as started:
        page.click(f"{lane} a")
    return Path(started.value.path())


_LONG_SECONDS, _BLOCKS, _PRESSES = 120, 600, 15

# The page's own modules, timed on its main thread.
_STREAM = """async ([index, blocks]) => {
  const { Model, Voice } = await import("./model.js");
  const { instruments } = await (await fetch("site.json")).json();
  const model = await Model.load(new URL(instruments[index].description, location.href).href);
  const voice = new Voice(model, 0), times = [];
  for (let block = 0; block < blocks; block++) {
    const start = performance.now();
    await voice.next({ pitch: (frame) => 66 + 3 * Math.sin(frame / 50) });
    times.push((performance.now() - start) / 1000 / model.blockSeconds);
  }
  return times.slice(blocks / 2); // By then the browser has optimised the runtime.
}"""
_WATCH_FOR_FREEZES = """() => {
  let last = performance.now();
  window.longestPause = 0;
  setInterval(() => {
    window.longestPause = Math.max(window.longestPause, performance.now() - last);
    last = performance.now();
  }, 10);
}"""
_KEY_TO_SOUND = """async () => {
  const type = (kind) => document.body.dispatchEvent(new KeyboardEvent(kind, { code: "KeyG", bubbles: true }));
  const { context } = window.tap, start = context.currentTime;
  type("keydown");
  await new Promise((resume) => setTimeout(resume, 300));
  const audio = heard(), end = context.currentTime;
  type("keyup");
  const soundingSeconds = (audio.length - audio.findIndex((x) => Math.abs(x) > 1e-5)) / context.sampleRate;
  return [end - soundingSeconds - start, context.baseLatency + context.outputLatency];
}"""  # noqa: E501


def _long_transfer(page: Any, folder: Path) -> tuple[float, dict[str, float]]:
    clip, rate = examples.example_clips()["Singing"], examples.SAMPLE_RATE
    repeats = round(_LONG_SECONDS * rate / len(clip))
    soundfile.write(folder / "long.wav", np.tile(clip, repeats), rate)
    page.evaluate(_WATCH_FOR_FREEZES)
    start = time.perf_counter()
    transform(page, folder / "long.wav", timeout_seconds=_LONG_SECONDS)
    speed = repeats * len(clip) / rate / (time.perf_counter() - start)
    pause_ms = page.evaluate("window.longestPause")
    result, rate = soundfile.read(download(page))
    result = result.reshape(repeats, -1)
    first, last = (librosa.yin(result[i], fmin=150, fmax=1500, sr=rate) for i in (0, -1))
    drift_cents = np.median(1200 * np.log2(last / first))
    return speed, {"longest_pause_ms": pause_ms, "drift_cents": drift_cents}


def _delay_ms(page: Any) -> tuple[float, float]:
    page.keyboard.press("g")
    page.wait_for_timeout(2000)  # The first key wakes the output.
    rows = []
    for _ in range(_PRESSES):
        page.wait_for_timeout(1300)
        rows.append(page.evaluate(_KEY_TO_SOUND))
    ours, device = 1000 * np.array(rows).T
    print(f"  key to output: {ours.min():.0f} to {ours.max():.0f} ms; device {device.max():.0f} ms")
    return np.median(ours), np.median(ours + device)


def _dropouts(page: Any, chords: list[str], seconds: float) -> int:
    before, end = (
        int(page.get_attribute("#play", "data-dropouts") or 0),
        time.time() + seconds,
    )
    while time.time() < end:
        for chord in chords:
            for key in chord:
                page.keyboard.down(key)
            page.wait_for_timeout(600)
            for key in chord:
                page.keyboard.up(key)
    return int(page.get_attribute("#play", "data-dropouts") or 0) - before


def _keys_heard(page: Any, letters: str) -> int:
    """A page that gave up voices would have no dropouts either."""
    keys = [page.locator("#keys button", has_text=x).get_attribute("data-key") for x in letters]
    for letter in letters:
        page.keyboard.down(letter)
    page.wait_for_timeout(900)
    audio, rate = np.array(page.evaluate("heard(16384)")), page.evaluate("tap.context.sampleRate")
    for letter in letters:
        page.keyboard.up(letter)
    spectrum = np.abs(np.fft.rfft(audio * np.hanning(len(audio)), rate))
    peaks = spectrum[np.round(librosa.midi_to_hz(np.array(keys, int))).astype(int)]
    return int(np.sum(peaks > 0.03 * spectrum.max()))


def add_web_arguments(parser: Any) -> None:
    parser.add_argument("--seconds", type=float, default=300, help="of the test for dropouts")


def run_web(seconds: float = 300) -> dict[str, Any]:
    """The web player in headless Chromium: its speed, its delay, and whether it keeps up."""
    files = build_site({name: ns.load(name) for name in ("violin_48k", "notes_48k")})
    ratios: dict[str, Any] = {}
    with (
        hosting(files) as address,
        chromium() as browser,
        tempfile.TemporaryDirectory() as folder,
    ):
        page = new_page(browser)
        page.goto(address)
        page.locator("#download").wait_for()
        settle(page)
        for name, index in (("stream", 0), ("stream_notes", 1)):
            shares = np.array(page.evaluate(_STREAM, [index, _BLOCKS]))
            ratios |= {name: 1 / shares.mean(), f"{name}_p99": 1 / np.percentile(shares, 99)}
        ratios["transfer"], facts = _long_transfer(page, Path(folder))
        for name, share in (("Notes 48k", 0.1), ("Violin 48k", 1)):
            print(name)
            choose(page, name)
            delays = _delay_ms(page)
            facts |= {f"{name}: key_ms": delays[0], f"{name}: with the device": delays[1]}
            before = stolen_seconds()
            facts[f"{name}: dropouts"] = _dropouts(page, ["adgk", "sfhl"], share * seconds)
            facts[f"{name}: stolen_seconds"] = stolen_seconds() - before
            facts[f"{name}: keys heard"] = _keys_heard(page, "adgu")
            facts[f"{name}: key_ms afterwards"] = _delay_ms(page)[0]
            print(" ", page.inner_text("#delay"))
    ratios, facts = ({k: round(float(x), 2) for k, x in row.items()} for row in (ratios, facts))
    print(facts)
    headline = {
        "key_ms": facts["Violin 48k: key_ms"],
        "dropouts": int(facts["Violin 48k: dropouts"]),
    }
    return {"ratios": ratios, **headline, "facts": facts}
