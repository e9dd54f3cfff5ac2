"""What every instrument promises, as far as it declares it."""

import functools
import json
import warnings

import jax
import numpy as np
import onnxruntime
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax.export import bundle
from neurosynth_jax.instrument import capabilities, model_file
from neurosynth_jax.instrument.controls import as_curves, take_frames
from neurosynth_jax.instrument.shipped import FEATURES, shipped
from neurosynth_jax.instrument.stream import frame_noise
from neurosynth_jax.systems import find_model
from tests.helpers import ROOT, note_off, note_on, snr_db, tone, write, write_midi

MODELS = {name: name for name in shipped()} | {"pcinr": ROOT / "tests/fixtures/run-1"}
SECONDS = 0.5
load = functools.cache(lambda name: ns.load(MODELS[name]))
# Instruments of one system share their compilations, so they share a worker.
GROUPS = dict.fromkeys(("violin", "flute", "trumpet", "saxophone"), "solo") | {"notes": "harmonic"}
GROUPS |= {name: "solo_48k" for name in MODELS if name.endswith("_48k") and name != "notes_48k"}
GROUPS["sounds_48k"] = "sounds"
# These differ from violin or violin_48k only in their weights.
SIBLINGS = ("flute", "cello_48k", "trumpet", "saxophone")
SIBLINGS += ("flute_48k", "trumpet_48k", "saxophone_48k", "voice_48k")
MARKS = {
    x: [pytest.mark.xdist_group(GROUPS.get(x, x))] + [pytest.mark.extra] * (x in SIBLINGS)
    for x in MODELS
}
for sibling in SIBLINGS[2:]:  # To keep CI short.
    MARKS[sibling].append(pytest.mark.slow)
every_instrument = pytest.mark.parametrize(
    "name", [pytest.param(x, marks=MARKS[x]) for x in MODELS]
)
pytestmark = pytest.mark.filterwarnings("ignore:.*single pitched note")


def moving(instrument, seconds=SECONDS):
    """Curves in which each knob crosses the middle of its usual range."""
    frames, given = instrument.frames_in(seconds), {}
    for name, control in instrument.controls.items():
        if control.varies and not (control.shape or control.alias or name == "gate"):
            low, high = control.trained or (control.minimum, control.maximum)
            given[name] = low + (high - low) * np.linspace(0.4, 0.7, frames)
    return given or {"timbre": np.stack([instrument.controls["timbre"].default] * frames)}


def test_every_system_has_an_instrument_here():
    assert {load(name).system for name in MODELS} == set(model_file.SYSTEMS)


@every_instrument
def test_it_saves_and_loads_unchanged(name, tmp_path):
    instrument = load(name)
    instrument.save(tmp_path / "copy")
    ours, shipped = (model_file.read(x) for x in (tmp_path / "copy", find_model(MODELS[name])))
    np.testing.assert_equal((ours.weights, ours.about), (shipped.weights, shipped.about))
    assert shipped.settings.items() <= ours.settings.items()  # It gains the keys of its parts.
    before, after = (x.render(moving(x)) for x in (instrument, ns.load(tmp_path / "copy")))
    np.testing.assert_array_equal(after, before)
    assert before.dtype == np.float32 and before.std() > 1e-3


@every_instrument
def test_the_seed_alone_chooses_the_noise(name):
    instrument = load(name)
    first, other, again = (instrument.render(seconds=SECONDS, seed=seed) for seed in (1, 2, 1))
    np.testing.assert_array_equal(first, again)
    assert np.array_equal(first, other) == (instrument.noise_size == 0)


@every_instrument
def test_the_length_is_what_was_asked_for(name):
    instrument = load(name)
    for seconds, rate in ((0.001, None), (1.0371, None), (0.25, 8000), (0.25, 44_100)):
        wanted = round(seconds * (rate or instrument.sample_rate))
        assert instrument.render(seconds=seconds, sample_rate=rate).shape == (wanted,)
    assert len(instrument.render(moving(instrument))) == instrument.hop * instrument.frames_in(
        SECONDS
    )


@every_instrument
def test_a_stream_equals_the_render_or_is_refused(name):
    instrument = load(name)
    if "stream" not in instrument.abilities:
        with pytest.raises(ns.UserError, match=r"cannot stream.*violin"):
            instrument.stream()
        return
    curves, stream = moving(instrument), instrument.stream(seed=3)
    frames = max(480 // instrument.hop, 1)
    starts = range(0, instrument.frames_in(SECONDS), frames)
    live = np.hstack([stream.process(take_frames(curves, start, frames)) for start in starts])
    offline = instrument.render(curves, seed=3)[: -stream.latency or None]
    assert snr_db(offline, live[stream.latency :][: len(offline)]) > 60


@every_instrument
def test_apply_equals_the_render_and_has_gradients(name):
    instrument = load(name)
    declared, given = instrument.controls, moving(instrument)
    given |= {k: x.default for k, x in declared.items() if x.shape and k not in given}

    def power(controls, weights):
        audio = instrument.apply(controls, seconds=0.2, seed=3, weights=weights)
        return audio @ np.cos(np.arange(len(audio), dtype=np.float32) ** 1.1), audio

    slopes, audio = jax.jit(jax.grad(power, (0, 1), has_aux=True, allow_int=True))(
        given, instrument.weights
    )
    if instrument.system == "icgan":  # Only the host can do PGHI.
        instrument = instrument.with_vocoder("griffin-lim")
    assert snr_db(instrument.render(given, seconds=0.2, seed=3), np.asarray(audio)) > 60
    of_weights = [x for x in jax.tree.leaves(slopes[1]) if x.dtype == np.float32]
    assert all(np.isfinite(x).all() for x in (*slopes[0].values(), *of_weights))
    assert any(x.any() for x in of_weights)
    assert [k for k, x in slopes[0].items() if not (x.any() or declared[k].timing)] == []


@every_instrument
def test_an_export_plays_as_python_does(name):
    instrument = load(name)
    files = bundle.export(instrument, "a")
    about, step = json.loads(files["a.json"]), onnxruntime.InferenceSession(files["a.onnx"])
    state = {k: np.resize(np.float32(v["initial"]), v["shape"]) for k, v in about["state"].items()}
    curves, frames, blocks = moving(instrument), about["frames"], []
    draw_noise = jax.jit(functools.partial(frame_noise, instrument))
    for start in range(0, instrument.frames_in(SECONDS), frames):
        inputs = take_frames(as_curves(instrument.controls, curves), start, frames)
        if about["noise_size"]:
            inputs["noise"] = np.asarray(draw_noise(inputs, 3, np.uint32(start)))
        audio, *after = step.run(["audio", *(f"next_{k}" for k in state)], inputs | state)
        state = dict(zip(state, after, strict=True))
        blocks.append(audio)
    if instrument.system == "icgan":  # An export has no PGHI.
        instrument = instrument.with_vocoder("griffin-lim")
    expected = instrument.render(curves, seed=3)[: -about["latency"] or None]
    assert snr_db(expected, np.hstack(blocks)[about["latency"] :][: len(expected)]) > 35


@every_instrument
def test_both_ends_of_every_range_give_finite_sound(name):
    instrument = load(name)
    declared = instrument.controls
    for end in ("minimum", "maximum"):
        alone = [{key: getattr(control, end)} for key, control in declared.items()]
        together = {key: getattr(x, end) for key, x in declared.items() if not x.alias}
        for controls in (*alone, together):
            with warnings.catch_warnings(action="error", category=ns.AudioWarning):
                assert np.isfinite(instrument.render(controls, seconds=0.1)).all(), controls


@every_instrument
def test_zeros_a_gap_and_integers_encode_or_encoding_is_refused(name):
    instrument = load(name)
    rate = instrument.sample_rate
    note = tone(220, seconds=0.3, rate=rate, amplitude=0.25)
    if "encode" not in instrument.abilities:
        with pytest.raises(ns.UserError, match=r"cannot encode.*shipped"):
            instrument.encode(note)
        return
    whole = np.round(32_768 * np.hstack([note, np.zeros(round(0.4 * rate)), note]))
    sounds = np.zeros(rate, np.float32), np.float32(whole / 32_768), np.int16(whole)
    zeros, floats, integers = (
        instrument.render(controls, seconds=1) for controls in instrument.encode_many(sounds)
    )
    assert np.isfinite([zeros, floats]).all() and floats.std() > 1e-3
    np.testing.assert_array_equal(integers, floats)
    if "loudness" in instrument.controls:
        assert (
            max(np.abs(x).max() for x in (zeros, floats[int(0.45 * rate) : int(0.55 * rate)]))
            < 1e-4
        )


@pytest.mark.extra
@every_instrument
def test_resynth_keeps_or_mixes_channels_and_warns_of_a_tiny_level(name, neurosynth, tmp_path):
    def resynth(audio):
        source = write(tmp_path / "in.wav", audio, 44_100, subtype="FLOAT")
        return neurosynth("resynth", MODELS[name], source, tmp_path / "out.wav")

    both = np.stack([tone(hz, rate=44_100, amplitude=0.25) for hz in (220, 440)], axis=1)
    status, _, err = resynth(both)
    if "encode" not in load(name).abilities:
        assert status == 2 and "cannot encode" in err
        return
    of_stereo = soundfile.read(tmp_path / "out.wav")[0]
    kept = load(name).keeps_channels
    assert (status, resynth(both[:, 0] if kept else both.mean(axis=1))[0]) == (0, 0)
    of_mono, rate = soundfile.read(tmp_path / "out.wav")
    assert snr_db(of_stereo[:, 0] if kept else of_stereo, of_mono) > 60 and of_mono.any()
    assert len(of_stereo) == rate == load(name).for_rate(44_100).sample_rate
    assert "nearly silent" in resynth(1e-10 * both)[2]


@every_instrument
def test_what_it_cannot_do_is_refused_in_one_line(name, neurosynth, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    instrument = load(name)
    write(tmp_path / "in.wav", tone(220))
    write_midi(tmp_path, [note_on(0, 60), note_off(0.2, 60)])

    lacks = {
        "play tune.mid": "pitch" not in instrument.controls,
        "resynth in.wav": "encode" not in instrument.abilities,
        "render --like in.wav": "encode" not in instrument.abilities,
        "render --like random": not isinstance(instrument, capabilities.RandomTimbres),
        "render --room": "room" not in instrument.weights,
        "render --vocoder pghi": not isinstance(instrument, capabilities.Vocoding),
        "resynth --tracker yin in.wav": not isinstance(instrument, capabilities.PitchTracking),
        "render --stretch 2": not isinstance(instrument, capabilities.Continuous),
        "encode in.wav": "encode" not in instrument.abilities,
        "render --set nothing=1": True,
    }
    for command, *rest in (words.split() for words, lacking in lacks.items() if lacking):
        status, _, err = neurosynth(command, MODELS[name], *rest, "out.wav")
        assert (status, len(err.splitlines())) == (2, 1), (command, rest, err)
        assert any(word in err for word in ("nothing", "shipped", *set(shipped()) - {name})), err
    assert not (tmp_path / "out.wav").exists()


@pytest.mark.parametrize("name", FEATURES)
def test_a_refusal_suggests_a_shipped_instrument_for_just_what_it_can_do(name):
    instrument = load(name)
    declared, encodes = instrument.controls, "encode" in instrument.abilities
    kinds = {
        "descriptors": capabilities.CustomDescriptors,
        "draw": capabilities.RandomTimbres,
        "note": capabilities.NoteEncoding,
        "repair": capabilities.Continuous,
        "stretch": capabilities.Continuous,
        "tracker": capabilities.PitchTracking,
        "vocoder": capabilities.Vocoding,
    }
    can = {feature: isinstance(instrument, kind) for feature, kind in kinds.items()} | {
        "encode": encodes,
        "follow": encodes and any(not x.shape and x.varies for x in declared.values()),
        "live": getattr(instrument.settings, "causal_encoder", False),
        "play": "pitch" in declared,
        "presets": encodes and "timbre" in declared and not instrument.encoder,
        "room": "room" in instrument.weights,
        "stream": "stream" in instrument.abilities,
        "timbre": {"pitch", "timbre"} <= declared.keys(),
    }
    assert set(FEATURES[name]) == {feature for feature in can if can[feature]}


@pytest.mark.parametrize("flag", ["--no-adapt", "--seed=3", "--takes=2"])
def test_an_option_that_does_nothing_gets_a_warning(flag, neurosynth, tmp_path):
    words = "resynth", MODELS["pcinr"], ROOT / "tests/fixtures/sounds/a.wav", tmp_path / "out.wav"
    status, _, err = neurosynth(*words, flag)
    assert status == 0 and f"warning: {flag.partition('=')[0]} " in err


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.parametrize("name", ["violin", "notes"])
def test_after_half_an_hour_a_note_is_as_in_tune_and_as_clean(name):
    instrument, rate = load(name), 16_000
    frames = instrument.frames_in(1800)
    # A note of `notes` dies away, so it is struck every two seconds.
    keys = {"gate": np.arange(frames) % 125 < 100} if "gate" in instrument.controls else {}
    audio = instrument.render({"pitch": 69} | keys, seconds=1800)
    first, last = (
        np.abs(np.fft.rfft(audio[at * rate :][:rate] * np.hanning(rate))) for at in (2, 1798)
    )
    assert snr_db(first, last) > 20
