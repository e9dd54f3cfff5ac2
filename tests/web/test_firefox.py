"""The player in the stock Firefox, through Mozilla's driver, as far as it goes without sound."""

import os
import shutil
import socket

import numpy as np
import pytest
import soundfile

import neurosynth_jax as ns
from benchmarks import web
from neurosynth_jax.web.site import build_site
from tests.helpers import snr_db, write
from tests.web.helpers import pitch_of, voiced
from tests.web.test_web import RENDER, assert_live_chord_is_that_of_play

pytestmark = [pytest.mark.extra, pytest.mark.browser, pytest.mark.xdist_group("browser")]
NAMES = ("cello_48k", "notes_48k")


class Page:
    """The little of Playwright's page that these tests share with Chromium's."""

    def __init__(self, driver, downloads):
        self.driver, self.downloads = driver, downloads

    def evaluate(self, function, argument=None):
        script = f"""const [argument, done] = arguments;
          ({function})(argument).then(done, (error) => done({{ error: String(error) }}));"""
        found = self.driver.execute_async_script(script, [argument], sandbox=None)
        assert not isinstance(found, dict), found
        return found

    def wait_for(self, selector):
        return self.driver.find_element("css selector", selector)


@pytest.fixture(scope="module")
def page(runtime, tmp_path_factory):
    from marionette_driver.marionette import Marionette

    program = (
        os.environ.get("NEUROSYNTH_FIREFOX")
        or shutil.which("firefox-esr")
        or shutil.which("firefox")
    )
    if not program:
        pytest.skip("there is no Firefox on the PATH or in NEUROSYNTH_FIREFOX")
    with runtime():
        files = build_site({name: ns.load(name) for name in NAMES})
    folder, downloads = map(tmp_path_factory.mktemp, ("firefox", "downloads"))
    with web.hosting(files) as address, socket.socket() as refusing:
        # What it would fetch for itself goes to this socket. 127.0.0.1 is exempt from any proxy.
        refusing.bind(("127.0.0.1", 0))
        host, port = refusing.getsockname()
        prefs = {"network.proxy.type": 1, "network.proxy.failover_direct": False}
        for scheme in ("http", "ssl"):
            prefs |= {f"network.proxy.{scheme}": host, f"network.proxy.{scheme}_port": port}
        prefs |= {"browser.download.folderList": 2, "browser.download.dir": str(downloads)}
        options = {"workspace": str(folder), "gecko_log": str(folder / "log"), "prefs": prefs}
        driver = Marionette(bin=program, headless=True, **options)
        try:
            driver.start_session()
            driver.timeout.script = driver.timeout.implicit = 60
            driver.navigate(address)
            yield Page(driver, downloads)
        finally:
            driver.quit(clean=True, in_app=False)
            driver.cleanup()


def test_identical_controls_give_python_s_waveform(page):
    for index, instrument in enumerate(map(ns.load, NAMES)):
        curves = {"pitch": np.linspace(55, 62, 40).tolist()}
        python = instrument.render(curves)
        assert snr_db(python, np.array(page.evaluate(RENDER, [index, curves, len(python)]))) > 45


def test_live_keys_give_the_waveform_of_play(page, tmp_path):
    assert_live_chord_is_that_of_play(page, 0, tmp_path)


def test_the_audio_thread_s_modules_load(page):
    load = """async () => {
      const context = new OfflineAudioContext(1, 128, 48000);
      await context.audioWorklet.addModule("worklet.js");
      return new AudioWorkletNode(context, "player").numberOfOutputs;
    }"""
    assert page.evaluate(load) == 1


def test_a_file_is_transformed(page, tmp_path):
    from marionette_driver import Wait

    page.wait_for("#download:not([hidden])")
    page.evaluate("async () => { document.querySelector('#file').hidden = false; }")
    page.wait_for("#file").send_keys(str(write(tmp_path / "sung.wav", voiced(220, 1))))
    page.wait_for('#download[download^="sung"]').click()
    Wait(page.driver, 30).until(
        lambda _: [x.stat().st_size for x in page.downloads.iterdir()] == [96_044]
    )
    assert pitch_of(*soundfile.read(next(page.downloads.iterdir()))) == pytest.approx(57, abs=0.1)


def test_without_a_keyboard_the_advice_is_to_plug_one_in(page):
    page.wait_for("#midi").click()
    assert "Plug one in, restart Firefox" in page.wait_for("#news.trouble").text
