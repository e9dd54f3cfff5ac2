"""Driving the web player in headless Chromium, for its benchmark and its tests."""

import contextlib
import os
import shutil
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from neurosynth_jax.web.server import ADDRESS, make_server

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
    page.locator("#model-status:empty").wait_for()


def transform(page: Any, path: Path, *, timeout_seconds: float = 60) -> None:
    page.set_input_files("#file", path)
    page.locator(f'#download[download^="{path.stem}"]').wait_for(timeout=1000 * timeout_seconds)


def download(page: Any) -> Path:
    with page.expect_download() as started:
        page.click("#download")
    return Path(started.value.path())
