"""A visitor who strays from the main path loses nothing, and meets no dead end."""

import re

import numpy as np
import pytest

import neurosynth_jax as ns
from benchmarks import web
from tests.helpers import snr_db, start_python, write
from tests.web.helpers import listen, pitch_of, result_of, trouble, voiced, with_speed

pytestmark = [pytest.mark.extra, pytest.mark.browser, pytest.mark.xdist_group("browser")]


def record(page, *, clicks=1):
    page.context.grant_permissions(["microphone"])
    page.click("#record", click_count=clicks, delay=100)
    page.locator("#record[aria-pressed=true]").wait_for()
    page.wait_for_timeout(1200)


def start_long_transform(page, tmp_path):
    page.set_input_files("#file", write(tmp_path / "long.wav", voiced(330, 200)))
    page.locator("progress[value]").wait_for()
    assert page.inner_text("#activity") == "Transforming long…"


def draw_on_pad(page, seconds):
    page.locator(".pad").hover()
    page.mouse.down()
    page.wait_for_timeout(1000 * seconds)
    page.mouse.up()


def test_a_wrong_file_and_a_double_click_lose_no_take(page, tmp_path):
    record(page, clicks=2)
    assert page.inner_text("#activity") == "Recording…"
    page.click("#record", click_count=2, delay=100)
    before = result_of(page)[0]
    assert page.inner_text("#record") == "Record" and len(before) > 16_000
    (tmp_path / "a.txt").write_text("Hello")
    silence = write(tmp_path / "b.wav", np.zeros(8000))
    for path, advice in ((tmp_path / "a.txt", "Try a WAV"), (silence, "silent")):
        page.set_input_files("#file", path)
        trouble(page, advice)
        assert page.inner_text("#source .title") == "Take 1.webm"
        np.testing.assert_array_equal(result_of(page)[0], before)
    page.get_by_role("button", name="Whistling").click()
    page.locator('#download[download^="Whistling"]').wait_for()
    page.get_by_role("button", name="Take 1").click()
    page.locator('#download[download^="Take 1"]').wait_for()
    take = ns.read_audio(web.download(page, "#source"), sample_rate=16_000)
    assert pitch_of(take, 16_000) == pytest.approx(57, abs=0.1)


def test_under_serve_sounds_and_notes_take_a_recording(chromium, runtime, tmp_path):
    stereo = np.stack([voiced(220, 1.2), voiced(330, 1.2)], axis=1)
    path, program = write(tmp_path / "a.wav", stereo), "from neurosynth_jax.cli.main import main"
    with runtime():
        server = start_python("-c", f"{program}; main()", "serve", "sounds", "notes", "--port", 0)
    page = web.new_page(chromium)
    try:
        page.goto(re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0])
        page.locator("#transform").wait_for()
        web.transform(page, path, timeout_seconds=120)
        again, rate = result_of(page)
        assert (
            rate == 16_000
            and again.shape == stereo.shape
            and snr_db(stereo.T.ravel(), again.T.ravel()) > 20
        )

        web.choose(page, "Notes")
        odd = voiced(220, 1) - voiced(440, 1) / 2  # It lacks the second harmonic.
        web.transform(page, write(tmp_path / "hollow.wav", odd), timeout_seconds=120)
        assert pitch_of(*result_of(page)) == pytest.approx(57, abs=0.1)
        page.keyboard.down("a")
        audio, rate = listen(page)
        spectrum = abs(np.fft.rfft(audio * np.hanning(len(audio)), rate))
        hz = spectrum.argmax()
        assert spectrum[2 * hz - 5 : 2 * hz + 5].max() < spectrum[3 * hz - 5 : 3 * hz + 5].max() / 2
        page.set_input_files("#file", write(tmp_path / "click.wav", voiced(220, 0.01)))
        trouble(page, "too short for a note")
        server.terminate()
        assert server.wait() == 0
        page.set_input_files("#file", path)
        trouble(page, "Start neurosynth serve again")
    finally:
        page.context.close()
        server.kill()
        server.communicate()


def test_a_static_site_says_what_sounds_needs(page, tmp_path):
    web.choose(page, "Sounds")
    page.set_input_files("#file", write(tmp_path / "a.wav", voiced(220, 1)))
    trouble(page, "Run neurosynth serve")


def test_the_take_that_was_just_heard_is_replayed_and_downloaded(page):
    web.choose(page, "Footsteps")
    for name in ("Snow", "Metal"):
        page.get_by_role("slider", name=name).fill("0.5")  # This fails if there are two.
    takes = []
    for _ in range(3):
        page.click("#sound")
        page.locator("#stop").wait_for()
        page.locator("#stop").wait_for(state="hidden")
        takes.append(result_of(page, "#heard")[0][:4000])
    assert page.locator("#download").is_hidden() and snr_db(takes[1], takes[2]) < 10
    page.click("#sound")
    heard, rate = listen(page, 32_768)
    saved = ns.read_audio(web.download(page, "#heard"), sample_rate=rate)
    saved = saved[max(abs(saved).argmax() - 500, 0) :][:2000]
    found = heard[np.correlate(heard, saved).argmax() :][:2000]
    assert np.corrcoef(found, saved)[0, 1] > 0.9
    page.click("#heard button")
    page.locator("#heard button[aria-pressed=true]").wait_for()


@pytest.mark.parametrize("usable_share", [9, 0])
def test_a_gesture_is_downloaded_whether_live_or_made_first(page, usable_share):
    with_speed(page, usable_share)
    web.choose(page, "Pad")
    draw_on_pad(page, 1)
    audio, rate = result_of(page, "#heard")
    assert 1 < len(audio) / rate < 1.6 and pitch_of(audio, rate) == pytest.approx(67.3, abs=0.2)


@pytest.mark.parametrize("waits", [True, False])
def test_the_first_key_sounds_whole_and_its_phrase_is_kept(page, waits):
    held = []
    if not waits:
        page.context.route("**/0-*.onnx", lambda route: held.append(route))
        page.reload()
        page.get_by_text("Loading Violin…").wait_for()
    key = int(page.locator("#keys button", has_text="G").get_attribute("data-key"))
    page.keyboard.press("g", delay=500)
    page.context.unroute("**/0-*.onnx")  # Which lets it through.
    audio, rate = result_of(page, "#heard")
    assert 0.5 < len(audio) / rate < 0.9 and pitch_of(audio, rate) == pytest.approx(key, abs=0.1)
    assert re.search(r"\d+ ms", page.inner_text("#delay")) and bool(held) != waits


def test_a_new_choice_cancels_a_long_gesture(page):
    with_speed(page, 0)
    page.clock.install()
    web.choose(page, "Winds")
    page.locator(".pad").hover()
    page.mouse.down()
    page.clock.fast_forward(15_000)
    page.mouse.up()
    page.locator("progress[value]").wait_for()
    assert page.inner_text("#activity") == "Making your gesture…"
    (worker,) = page.workers
    worker.evaluate("""() => {
      const post = postMessage;
      self.ends = [];
      self.postMessage = (...x) => ends.push(x[0].error) && post(...x);
    }""")
    web.choose(page, "Violin")
    assert "cancelled" in worker.evaluate("ends") and page.locator("#heard a").is_hidden()
    page.keyboard.press("g")
    page.locator("#heard .title", has_text="Violin phrase").wait_for()


def test_whatever_sounds_can_be_stopped(page):
    with_speed(page, 0)
    for way in ("button", "choice"):
        web.choose(page, "Violin")
        page.click("#source button")
        page.locator("#source button[aria-pressed=true]").wait_for()
        page.click("#stop") if way == "button" else web.choose(page, "Notes")
        page.wait_for_timeout(100)
        stopped_at = page.evaluate("played.currentTime")
        assert page.evaluate("played.paused") and stopped_at < 4
        web.choose(page, "Pad")
        draw_on_pad(page, 2)
        listen(page, 4096)
        page.click("#stop") if way == "button" else web.choose(page, "Notes")
        page.wait_for_timeout(400)
        assert not np.any(page.evaluate("heard(4096)")) and page.locator("#stop").is_hidden()


def test_notes_that_are_made_first_all_sound_or_the_page_says_why_not(page):
    with_speed(page, 0)
    web.choose(page, "Winds")
    for letter in "asdfghjk":
        page.keyboard.press(letter)
    assert "more to come" in page.inner_text("#activity")
    web.settle(page)
    page.locator("#stop").wait_for(state="hidden")
    assert page.workers[0].evaluate("async () => (await import('./ensemble.js')).newTrackId()") == 8
    for _ in range(20):
        page.keyboard.press("a")
    trouble(page, "left out")


def test_the_status_stays_true_and_no_input_is_dropped(page, tmp_path):
    start_long_transform(page, tmp_path)
    (tmp_path / "a.txt").write_text("Hello")
    page.set_input_files("#file", tmp_path / "a.txt")
    trouble(page, "Try a WAV")
    assert page.inner_text("#activity") == "Transforming long…"
    record(page)
    assert page.inner_text("#status").strip() == "Recording…"
    page.click("#live")
    trouble(page, "Stop the recording first")
    page.set_input_files("#file", write(tmp_path / "first.wav", voiced(440, 100)))
    web.transform(page, write(tmp_path / "short.wav", voiced(440, 0.5)))
    web.settle(page)
    assert page.inner_text("#record") == "Record" and not page.inner_text("#activity")
    assert "kept as Take 1" in page.inner_text("#news")
    assert set(page.locator("#sources button").all_inner_texts()[2:]) == {
        "long",
        "first",
        "Take 1",
        "short",
    }


def test_a_cancelled_change_leaves_no_result_that_the_sliders_belie(page, tmp_path):
    web.transform(page, write(tmp_path / "a.wav", voiced(330, 30)))
    page.evaluate("""() => {
      const octave = Object.assign(document.querySelector("[name=octave]"), { value: 1 });
      octave.dispatchEvent(new Event("change", { bubbles: true }));
      document.querySelector("#stop").click();
    }""")
    assert page.locator("#download").is_hidden() and not page.inner_text("#activity")


def test_on_a_phone_messages_and_progress_are_in_view(page, tmp_path):
    def is_in_view(element):
        box = element.bounding_box()
        return box["y"] >= 0 and box["y"] + box["height"] <= 720 and box["x"] + box["width"] <= 390

    page.set_viewport_size({"width": 390, "height": 720})
    (tmp_path / "a.txt").write_text("Hello")
    page.set_input_files("#file", tmp_path / "a.txt")
    assert is_in_view(trouble(page, "Try a WAV"))
    page.context.grant_permissions([])
    page.click("#record")
    assert is_in_view(trouble(page, "refused"))
    start_long_transform(page, tmp_path)
    assert is_in_view(page.locator("progress")) and is_in_view(page.locator("#stop"))
    assert page.evaluate("document.documentElement.scrollWidth") == 390


def test_controls_are_kept_for_a_visitor_who_comes_back(page, tmp_path):
    web.choose(page, "Percussion")
    page.locator("#adjustments [name=loudness]").fill("-6")
    web.transform(page, write(tmp_path / "a.wav", voiced(220, 0.5)))
    before = result_of(page)[0]
    web.choose(page, "Pad")
    page.locator("#knobs [name=x]").fill("0.25")
    web.choose(page, "Percussion")
    assert page.input_value("#adjustments [name=loudness]") == "-6"
    np.testing.assert_array_equal(result_of(page)[0], before)
    web.choose(page, "Pad")
    page.click("#sound")
    assert pitch_of(*listen(page)) == pytest.approx(62.4, abs=0.1)  # 300 Hz
