"""What the player sounds like, in Chromium."""

import base64
import io
import re
import urllib.request

import librosa
import numpy as np
import pytest
import soundfile

import neurosynth_jax as ns
from benchmarks import web
from neurosynth_jax.instrument.capabilities import Autoregressive
from tests.helpers import (
    MELODY,
    hit,
    hum,
    levels_db,
    note_off,
    note_on,
    notes_heard,
    phrase,
    snr_db,
    start_python,
    strongest_hz,
    with_chords,
    write,
    write_midi,
)
from tests.web.helpers import listen, pitch_of, result_of, trouble, voiced, with_speed

pytestmark = [pytest.mark.extra, pytest.mark.browser, pytest.mark.xdist_group("browser")]

RENDER = """async ([index, curves, samples]) => {
  const { Model, render } = await import("./model.js");
  const { instruments } = await (await fetch("site.json")).json();
  const model = await Model.load(new URL(instruments[index].description, location.href).href);
  const moving = Object.entries(curves).map(([name, curve]) => [name, (i) => curve[i] ?? curve.at(-1)]);
  return [...(await render(model, Object.fromEntries(moving), samples, async () => {}))];
}"""  # noqa: E501
FOLLOW = """async (audio) => {
  const [{ Model }, { Follower }] = await Promise.all([import("./model.js"), import("./follower.js")]);
  const { instruments } = await (await fetch("site.json")).json();
  const model = await Model.load(new URL(instruments[0].description, location.href).href);
  const [follower, blocks] = [new Follower(model, model.description.analysis, 16000), []];
  for (let start = 0; start < audio.length; start += 512) {
    follower.hear(Float32Array.from(audio.slice(start, start + 512)));
    blocks.push(...(await follower.next()));
  }
  return blocks;
}"""  # noqa: E501
# On a clock of its own, by which a block takes 8 ms until the runtime has warmed up, and then 2.
MILLISECONDS_MEASURED = """async (enoughMs) => {
  const { Model, Voice } = await import("./model.js");
  const { instruments } = await (await fetch("site.json")).json();
  const model = await Model.load(new URL(instruments[1].description, location.href).href);
  let now = 0;
  performance.now = () => now;
  Voice.prototype.next = async () => (now += now < 320 ? 8 : 2);
  const blockMs = 1000 * model.blockSeconds;
  return [blockMs * (await model.measureLoad(enoughMs / blockMs)), now];
}"""
# The worker's and the worklet's parts, on a clock that waits for them, in blocks of 10 ms.
_LIVE = """
  const [{ Model }, { Ensemble }, { Mixer }] = await Promise.all(["model", "ensemble", "mixer"].map((x) => import(`./${x}.js`)));
  const { instruments } = await (await fetch("site.json")).json();
  const model = await Model.load(new URL(instruments[index].description, location.href).href);
  const [mixer, block, audio] = [new Mixer(), new Float32Array(480), []];
  const port = { postMessage: (piece) => piece.audio && mixer.take(piece) };
  const ensemble = new Ensemble(model, port, 0.25, () => 8, { values: {}, expressions: {} });
  const work = ensemble.work.bind(ensemble);
  ensemble.work = () => {};
  performance.now = () => 0;
  async function pass(blocks, isStalled) {
    for (let count = 0; count < blocks; count++) {
      if (!isStalled) await work();
      mixer.mix(block);
      audio.push(...block);
      ensemble.advance([...mixer.tracks].map(([id, { played }]) => [id, played]));
    }
  }
"""  # noqa: E501
LIVE_CHORD = f"""async ([index, keys]) => {{ {_LIVE}
  for (const key of keys) ensemble.press(key, 60);
  await pass(50);
  for (const key of keys) ensemble.release(key);
  await pass(30);
  return mixer.dropouts ? [] : audio;
}}"""
LIVE_LINE = f"""async ([index, keys]) => {{ {_LIVE}
  for (const key of keys) {{
    ensemble.press(key, 90);
    await pass(13);
    ensemble.release(key);
  }}
  return audio;
}}"""
# The worker stalls for 150 ms just after each note's first piece.
STALLS = f"""async (index) => {{ {_LIVE}
  const dropouts = [];
  for (let note = 0; note < 7; note++) {{
    const begun = new Promise((resume) => {{
      port.postMessage = (piece) => piece.audio && resume(mixer.take(piece));
    }});
    ensemble.press(60, 90);
    const working = work();
    await begun;
    await pass(15, true); // It awaits nothing, so the worker's part does not run meanwhile.
    dropouts.push(mixer.dropouts);
    await working;
    ensemble.silence();
    mixer.tracks.clear();
    mixer.dropouts = 0;
    await pass(1);
  }}
  return dropouts;
}}"""


def test_an_example_plays_and_only_the_models_that_are_shown_load(page):
    page.get_by_role("button", name="Whistling").click()
    page.locator('#download[download^="Whistling"]').wait_for()
    page.locator("#result button[aria-pressed=true]").wait_for()
    assert result_of(page)[0].std() > 0.02
    web.choose(page, "Notes")
    assert re.findall(r"/(\d)-\w+\.onnx", " ".join(page.requests)) == ["0", "1"]


@pytest.mark.parametrize("name", ["violin", "<i>fresh</i>"])
def test_a_sung_file_comes_out_at_python_s_pitch_and_level(page, instruments, recordings, name):
    instrument, path = instruments[name], recordings / "voice/singing-female.flac"
    web.choose(page, name.capitalize())
    web.transform(page, path)
    ours, rate = result_of(page)
    sung = ns.read_audio(path, sample_rate=rate)
    controls, _ = instrument.adapt(instrument.encode(sung), sung)
    python = instrument.render(controls, seconds=len(sung) / rate)
    python = python / max(np.abs(python).max(), 1)  # As when it is written.
    assert rate == instrument.sample_rate and abs(len(ours) - len(python)) < 4
    pair = np.stack([ours[: len(python) - 4], python[:-4]])
    pitch = librosa.hz_to_midi(librosa.yin(pair, fmin=150, fmax=1500, sr=rate))
    level_db = 20 * np.log10(librosa.feature.rms(y=pair)[:, 0] + 1e-9)
    notes = level_db[1] > level_db.max() - 25
    assert np.mean(np.abs(pitch[0] - pitch[1])[notes] < 0.2) > 0.97
    assert np.abs(level_db[0] - level_db[1])[notes].mean() < 0.5


@pytest.mark.parametrize("chords", [([69], [71], -6), ([42], [43], 6), ([60], [62], 0)])
def test_a_chord_gives_one_of_its_notes_and_moves_no_other(page, tmp_path, chords):
    web.transform(page, write(tmp_path / "chords.wav", with_chords(*chords)))
    heard = notes_heard(*result_of(page))
    assert heard[:2] + heard[4:] == MELODY[:2] + MELODY[4:]
    assert heard[2] in (MELODY[2], *chords[0], None) and heard[3] in (MELODY[3], *chords[1], None)


def test_identical_controls_give_python_s_waveform(page, instruments):
    for index, instrument in enumerate(instruments.values()):
        wave = np.sin(np.arange(round(instrument.frame_rate)) / instrument.frame_rate * 9)
        curves = {
            "pitch": 67 + 5 * wave,
            "loudness": -22 + 6 * wave,
            "gate": wave > -0.5,
            "x": wave**2,
            "class.snow": wave**2,
            "class.wood": 1 - wave**2,
        }
        curves = {k: np.float32(v).tolist() for k, v in curves.items() if k in instrument.controls}
        python = instrument.render(curves)
        ours = np.array(page.evaluate(RENDER, [index, curves, len(python)]))
        assert snr_db(python, ours) > (35 if isinstance(instrument, Autoregressive) else 45), (
            instrument
        )


def test_live_keys_give_the_waveform_of_play_and_follow_a_release(page, instruments, tmp_path):
    assert_live_chord_is_that_of_play(page, list(instruments).index("cello_48k"), tmp_path)


def assert_live_chord_is_that_of_play(page, index, tmp_path):
    cello, keys = ns.load("cello_48k"), (45, 52, 61)
    ours = np.array(page.evaluate(LIVE_CHORD, [index, keys])) / 0.6
    events = [note_on(0, key, 60) for key in keys] + [note_off(1.07, key) for key in keys]
    python = ns.play(cello, write_midi(tmp_path, events))
    assert snr_db(python[:24_000], ours[:24_000]) > 45
    assert snr_db(python, ours[: len(python)]) > 25 and not ours[-4000:].any()


def test_a_live_line_has_each_note_at_its_pitch_and_level(page, instruments):
    keys = [55, 57, 59, 60, 62, 57]
    audio = np.array(page.evaluate(LIVE_LINE, [list(instruments).index("cello_48k"), keys]))
    middles = audio.reshape(len(keys), -1)[:, 2400:4448]
    heard = librosa.yin(middles, fmin=100, fmax=1000, sr=48_000, center=False)[:, 0]
    np.testing.assert_allclose(librosa.hz_to_midi(heard), keys, atol=0.5)
    assert np.ptp(20 * np.log10(middles[1:].std(axis=1))) < 3
    spectrum = abs(np.fft.rfft(middles[-1] * np.hanning(2048), 48_000))
    assert spectrum[294] < 0.1 * spectrum[220]  # The note before it has gone.


def test_the_buffer_grows_when_notes_come_close_to_running_dry(page, instruments):
    dropouts = page.evaluate(STALLS, list(instruments).index("cello_48k"))
    assert dropouts[0] and not any(dropouts[4:])


def test_keys_of_notes_have_one_level(page):
    web.choose(page, "Notes 48k")
    levels = []
    for button, letter in (("Lower", "a"), ("Higher", "p"), ("Higher", "p"), ("Higher", "k")):
        page.get_by_role("button", name=button).click()
        page.keyboard.press(letter, delay=600)
        page.locator("#stop").wait_for(state="hidden")
        audio, rate = result_of(page, "#heard")
        levels.append(audio[: rate // 2].std())
        page.wait_for_timeout(2100)
    assert np.ptp(20 * np.log10(levels)) < 2


def test_the_sliders_change_octave_level_mix_and_reverb(page, tmp_path):
    source = np.pad(voiced(440, 1), (0, 8000))
    web.transform(page, write(tmp_path / "note.wav", source))
    plain = result_of(page)[0]

    def changed(name, value):
        page.locator(f"#adjustments [name={name}]").fill(value)
        audio = result_of(page)[0]
        page.locator(f"#adjustments [name={name}]").fill("0")
        return audio

    assert pitch_of(changed("octave", "-1")[:16_000], 16_000) == pytest.approx(57, abs=0.1)
    assert changed("loudness", "-6").std() / plain.std() == pytest.approx(0.5, abs=0.02)
    assert snr_db((plain + source) / 2, changed("mix", "0.5")) > 50
    assert not plain[18_000:].any() and changed("reverb", "0.3")[18_000:].std() > 1e-3


def test_faders_change_a_dropped_file_as_python_does(page, instruments, tmp_path):
    percussion, hits = instruments["percussion"], np.concatenate([hit(200), hit(600, hiss=1)])
    hits /= 2  # The page turns down what would clip.
    path = write(tmp_path / "hits.wav", hits, 48_000, subtype="FLOAT")
    web.choose(page, "Percussion")
    web.transform(page, path)
    names = page.locator("#adjustments input").evaluate_all("all => all.map((x) => x.name)")
    assert names == [*list(percussion.controls)[1:], "mix", "reverb"]
    found = percussion.encode(hits)
    assert snr_db(percussion.render(found, seconds=0.8), result_of(page)[0]) > 35
    page.locator("#adjustments [name=centroid]").fill("-1")
    page.locator("#adjustments [name=loudness]").fill("-6")
    found |= {"centroid": found["centroid"] / 2, "loudness": found["loudness"] - 6}
    assert snr_db(percussion.render(found, seconds=0.8), result_of(page)[0]) > 35
    web.choose(page, "Violin")  # It hears the same file at another rate.
    page.locator('#download[download="hits as Violin.wav"]').wait_for()
    assert len(result_of(page)[0]) == 12_800 and page.locator("[name=octave]").is_visible()


def test_a_recording_is_transformed(page):
    page.context.grant_permissions(["microphone"])
    page.get_by_role("button", name="Record").click()
    page.get_by_role("button", name="Stop").wait_for()
    page.wait_for_timeout(1500)
    page.get_by_role("button", name="Stop").click()
    page.locator('#download[download^="Take 1"]').wait_for()
    assert pitch_of(*result_of(page)) == pytest.approx(69, abs=0.1)


def test_a_phone_s_silent_switch_is_overruled_except_while_it_records(page):
    page.add_init_script("navigator.audioSession = {}")
    page.reload()
    page.locator("#download").wait_for()
    page.context.grant_permissions(["microphone"])
    kinds = [page.evaluate("navigator.audioSession.type")]
    for button, then in (("Record", "Stop"), ("Stop", "Record")):
        page.get_by_role("button", name=button).click()
        page.get_by_role("button", name=then).wait_for()
        kinds.append(page.evaluate("navigator.audioSession.type"))
    assert kinds == ["playback", "play-and-record", "playback"]


def test_singing_live_is_followed(page):
    page.context.grant_permissions(["microphone"])
    page.get_by_role("button", name="Sing live").click()
    listen(page)
    assert pitch_of(*listen(page)) == pytest.approx(69, abs=0.1)


def test_live_hum_is_silent_and_an_offset_flattens_no_step(page):
    clean = phrase([-20, -32] * 2)
    dirty = clean + hum(50, -50, len(clean)) + 0.02
    wanted, audio = (np.array(page.evaluate(FOLLOW, x.tolist())) for x in (clean, dirty))
    assert max(levels_db(audio, (1.55, 3.05, 4.55), 0.5)) < -90
    pitches = [pitch_of(x[12_000:20_000], 16_000) for x in (audio, wanted)]
    assert pitches[0] == pytest.approx(pitches[1], abs=0.1)
    np.testing.assert_allclose(np.diff(levels_db(audio)), np.diff(levels_db(wanted)), atol=1)


@pytest.mark.parametrize("name", ["Violin", "Cello 48k", "<i>fresh</i>"])
def test_a_key_sounds_at_its_pitch_live_or_rendered_first(page, name):
    web.choose(page, name)
    key = int(page.locator("#keys button", has_text="G").get_attribute("data-key"))
    page.keyboard.down("g")
    assert pitch_of(*listen(page)) == pytest.approx(key, abs=0.1)
    assert ("made first" in page.inner_text("#delay")) == ("fresh" in name)
    page.keyboard.up("g")
    page.wait_for_timeout(2000)
    assert not np.any(page.evaluate("heard(4096)"))


def test_four_notes_sound_at_once_with_a_chosen_preset(page):
    with_speed(page, 9)
    web.choose(page, "Notes")
    assert page.locator("#knobs option").first.inner_text() == "<b>mine</b>"
    page.locator("#knobs select").last.select_option("flute_acoustic_002")
    page.locator("#knobs [name=morph]").fill("1")
    page.locator("#knobs select").last.focus()
    keys = []
    for letter in "adgu":
        keys.append(int(page.locator("#keys button", has_text=letter).get_attribute("data-key")))
        page.keyboard.down(letter)
    listen(page)
    audio, rate = listen(page)
    spectrum = np.abs(np.fft.rfft(audio * np.hanning(len(audio)), rate))
    peaks = spectrum[np.round(librosa.midi_to_hz(keys)).astype(int)]
    assert peaks.min() > 0.1 * spectrum.max()
    assert page.locator("#knobs select").last.input_value() == "flute_acoustic_002"


@pytest.mark.parametrize(("enough_ms", "found"), [(10, [8, 240]), (5, [2, 322]), (1, [2, 500])])
def test_a_model_that_starts_too_slowly_is_timed_for_longer(page, enough_ms, found):
    assert page.evaluate(MILLISECONDS_MEASURED, enough_ms) == pytest.approx(found)


def test_a_midi_note_bends_and_the_pedal_holds_it(page):
    page.get_by_role("button", name="Use a MIDI keyboard").click()
    page.get_by_text("MIDI keyboard is ready").wait_for()
    for message in ([0xB0, 64, 127], [0xE0, 0, 96], [0x90, 70, 100], [0x80, 70, 0]):
        page.evaluate("(data) => midiInput.onmidimessage({ data })", message)
    assert pitch_of(*listen(page)) == pytest.approx(71, abs=0.1)
    web.choose(page, "Pad")  # With the pedal still down.
    page.wait_for_timeout(1000)
    assert not np.any(page.evaluate("heard(4096)"))


def test_a_midi_note_follows_expression_and_the_bend_of_its_zone(page):
    def send(*messages):
        for message in messages:
            page.evaluate("(data) => midiInput.onmidimessage({ data })", message)
        page.wait_for_timeout(700)
        return listen(page)

    page.get_by_role("button", name="Use a MIDI keyboard").click()
    page.get_by_text("MIDI keyboard is ready").wait_for()
    loud, rate = send([0xB0, 101, 0], [0xB0, 100, 6], [0xB0, 6, 15], [0xE1, 43, 73], [0x91, 62, 90])
    assert pitch_of(loud, rate) == pytest.approx(69, abs=0.1)
    assert 20 * np.log10(loud.std() / send([0xB0, 11, 64])[0].std()) == pytest.approx(12, abs=2)


def test_hum_an_offset_and_an_inverted_channel_change_no_transfer(page, tmp_path):
    clean = phrase([-26, -44] * 2)
    dirty = clean + hum(60.05, -55, len(clean)) + 0.02
    web.transform(page, write(tmp_path / "a.wav", np.stack([dirty, -dirty], axis=1)))
    audio = result_of(page)[0]
    assert "at the pitch of the original" in page.locator("#remark").inner_text()
    np.testing.assert_allclose(np.diff(levels_db(audio)), [-18, 18, -18], atol=0.5)
    assert max(levels_db(audio, (1.5, 3, 4.5), 0.5)) < -90


def test_an_instrument_with_vector_controls_alone_plays_its_default(page):
    web.choose(page, "Sounds")
    page.click("#sound")
    assert strongest_hz(*listen(page)) == pytest.approx(220, abs=3)


def test_the_pad_plays_x_and_y(page):
    web.choose(page, "Pad")
    assert page.locator("#keys").is_hidden() and page.locator("#transform").is_hidden()
    box = page.locator(".pad").bounding_box()
    page.locator(".pad").hover(position={"x": 0.75 * box["width"], "y": 0.1 * box["height"]})
    page.mouse.down()
    audio, rate = listen(page)
    assert strongest_hz(audio, rate) == pytest.approx(200 + 0.75 * 400, abs=6)
    assert float(page.input_value("#knobs [name=y]")) == pytest.approx(0.9, abs=0.02)


def test_a_gesture_on_the_pad_sounds_live_or_afterwards(page):
    web.choose(page, "Winds")
    box = page.locator(".pad").bounding_box()
    page.locator(".pad").hover(position={"x": 0.5 * box["width"], "y": 0.9 * box["height"]})
    page.mouse.down()
    page.locator(".pad").hover(position={"x": 0.5 * box["width"], "y": 0.25 * box["height"]})
    page.wait_for_timeout(3000)
    if "let go" in page.inner_text("#news"):
        assert not np.any(page.evaluate("heard(4096)"))
        page.mouse.up()
        listen(page)
        page.wait_for_timeout(1000)
    assert pitch_of(*listen(page)) == pytest.approx(73, abs=0.2)


def test_a_gesture_is_rendered_as_it_was_drawn(page):
    moves = [{"seconds": t, "values": {"y": [y]}} for t, y in ((0, 0), (0.5, 1), (1, 1))]
    audio = page.evaluate(
        """async (moves) => {
          const { instruments } = await (await fetch("site.json")).json();
          const url = new URL(instruments.find((x) => x.name === "winds").description, location.href);
          return [...(await (await import("./engine.js")).work("take", "", (job) => job.run("playGesture", [url.href, moves]))).audio];
        }""",  # noqa: E501
        moves,
    )
    halves = np.split(np.array(audio[:16_000]), 2)
    assert [pitch_of(half, 16_000) for half in halves] == pytest.approx([64, 76], abs=0.1)


def test_class_sliders_blend_takes_and_follow_a_dropped_guide(page, instruments, tmp_path):
    footsteps, guide = instruments["footsteps"], hit(200, hiss=1, rate=16_000) / 4
    web.choose(page, "Footsteps")
    centroids = []
    for name in ("Metal", "Sand"):
        page.locator("#knobs").get_by_role("slider", name=name).fill("1")
        page.click("#sound")
        audio, rate = listen(page)
        power = np.abs(np.fft.rfft(audio)) ** 2
        centroids.append(np.fft.rfftfreq(len(audio), 1 / rate) @ power / power.sum())
        page.locator("#knobs").get_by_role("slider", name=name).fill("0")
        page.wait_for_timeout(1500)
    assert 1.5 * centroids[0] < centroids[1]
    for name in ("Snow", "Dirtyground"):
        page.get_by_role("slider", name=name).fill("1")
    web.transform(page, write(tmp_path / "guide.wav", guide, subtype="FLOAT"))
    blend = {"class.dirtyground": 1, "class.snow": 1}
    python = footsteps.render(
        blend | {"loudness": footsteps.encode(guide)["loudness"]}, seconds=0.4
    )
    assert snr_db(python, result_of(page)[0]) > 30


def test_a_dropped_file_s_name_stays_text(page):
    name, file = "<img src=x onerror=alert(1)><b>a.wav", io.BytesIO()
    soundfile.write(file, voiced(440, 1), 16_000, format="WAV")
    page.evaluate(
        """([name, data]) => {
          const dataTransfer = new DataTransfer();
          dataTransfer.items.add(new File([Uint8Array.from(atob(data), (c) => c.charCodeAt(0))], name));
          document.dispatchEvent(new DragEvent("drop", { dataTransfer }));
        }""",  # noqa: E501
        [name, base64.b64encode(file.getvalue()).decode()],
    )
    page.locator('#download[download^="<img"]').wait_for()
    assert (
        page.inner_text("#source .title") == name and not page.locator("main img, main b").count()
    )


def test_each_mishap_says_what_to_do_and_the_page_goes_on(page, tmp_path):
    (tmp_path / "text.wav").write_text("Hello")
    noise = 0.1 * np.random.default_rng(0).normal(size=16_000)
    for path, advice in (
        (tmp_path / "text.wav", "Try a WAV"),
        (write(tmp_path / "silence.wav", np.zeros(8000)), "not muted"),
        (write(tmp_path / "noise.wav", noise), "held notes"),
    ):
        page.set_input_files("#file", path)
        trouble(page, advice)
    assert page.locator("#download").is_hidden()
    page.context.grant_permissions([])  # All else is refused.
    page.get_by_role("button", name="Record").click()
    page.locator(".trouble", has_text="Allow it for this page").wait_for()
    web.transform(page, write(tmp_path / "good.wav", voiced(440, 0.5)))


def test_a_model_that_fails_to_load_says_so(page):
    page.context.route("**/1-*.onnx", lambda route: route.fulfill(body="Not a model"))
    page.locator("#instruments").get_by_text("Notes", exact=True).click()
    trouble(page, "Notes could not be loaded. Check")
    page.context.unroute("**/1-*.onnx")
    page.keyboard.down("g")
    listen(page)
    page.errors.clear()  # The runtime logs its own complaint.


def test_serve_and_export_web_give_the_same_page_with_the_user_s_sounds(
    runtime, neurosynth, run, tones, tmp_path
):
    with runtime():
        options = [run, "--like", tones / "low.wav"]
        (tmp_path / "index.html").write_text("Mine")
        assert "index.html of its own" in neurosynth("export", *options, "--web", tmp_path)[2]
        assert [neurosynth("export", *options, "--web", tmp_path / "a")[0] for _ in "12"] == [0, 0]
        assert neurosynth("export", "flute", "--web", tmp_path / "b")[0] == 0
        assert neurosynth("export", run, "--web", tmp_path / "b")[0] == 0
        assert len(list(tmp_path.glob("b/models/*"))) == 2 and not list(
            tmp_path.glob("b/examples/*")
        )
        program = "from neurosynth_jax.cli.main import main; main()"
        server = start_python("-c", program, "serve", *options, "--port", 0)
    try:
        address = re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
        with urllib.request.urlopen(f"{address}site.json") as answer:
            assert answer.read() == (tmp_path / "a/site.json").read_bytes()
    finally:
        server.kill()
        server.communicate()
