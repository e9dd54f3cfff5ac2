import dataclasses
import itertools
import json
import shutil

import jax
import librosa
import numpy as np
import pytest
import soundfile
from scipy import ndimage

import neurosynth_jax as ns
from neurosynth_jax import train
from neurosynth_jax.instrument.ranges import Range, fit_level_db, fit_octaves
from neurosynth_jax.instrument.rendering import synthesize
from neurosynth_jax.systems.tone_transfer import examples, model
from neurosynth_jax.systems.tone_transfer.instrument import ToneTransferInstrument
from neurosynth_jax.systems.tone_transfer.settings import Settings
from neurosynth_jax.training.configs import load_config
from tests.helpers import (
    assert_trees_close,
    gradients,
    lowered_for,
    python,
    snr_db,
    step_on,
    tone,
    trainer_of,
    write,
)

RANGES = {
    "pitch": np.float32([55, 60, 66, 72, 80]),
    "loudness": np.float32([-45, -25, -20, -15, -9]),
}


def untrained(**changes):
    settings = Settings(**{"stacks": 1, "layers": 3, "channels": 8} | changes)
    weights = jax.jit(model.initial_weights, static_argnums=0)(settings, jax.random.key(0))
    weights["decoder"]["output"]["kernel"] *= 10  # So that the context matters.
    return ToneTransferInstrument(settings, weights | {"ranges": RANGES})


def wandering(frames):
    steps = np.arange(frames)
    return {"pitch": 66 + 9 * np.sin(steps / 20), "loudness": np.where(steps % 90 < 60, -15, -40)}


def level_db(audio):
    return 20 * np.log10(np.std(audio) + 1e-12)


def pitch_of(audio, rate=16_000):
    return librosa.hz_to_midi(np.median(librosa.yin(audio, fmin=80, fmax=1800, sr=rate)))


def test_the_paper_s_decoder_has_its_size():
    shapes = ToneTransferInstrument(Settings(), {}).expected_weights()
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes["decoder"])) == 817_918
    assert shapes["decoder"]["output"]["bias"].shape == (126,)


@pytest.mark.parametrize("frames", [1, 2, 15, 32])
def test_a_stream_equals_render_in_blocks_of_any_size(frames):
    violin, controls = ns.load("violin"), wandering(480)
    stream = violin.stream(seed=2)
    blocks = [
        stream.process({name: curve[start : start + frames] for name, curve in controls.items()})
        for start in range(0, 480, frames)
    ]
    rendered = violin.render(controls, seed=2)[: -stream.latency]
    np.testing.assert_allclose(np.hstack(blocks)[stream.latency :], rendered, atol=2e-4)


def test_a_noncausal_model_looks_ahead_has_no_seams_and_does_not_stream():
    instrument, controls = untrained(causal=False), wandering(300)
    whole, pieces = (
        np.hstack(list(synthesize(instrument, controls, seconds=1.2, seed=0, frames=frames)))
        for frames in (320, 7)
    )
    assert snr_db(whole, pieces) > 70
    quiet, rising = (
        instrument.render({"loudness": np.repeat([-40, later], 50)}).reshape(100, 64)
        for later in (-40, -10)
    )
    assert snr_db(quiet[:40], rising[:40]) > 90 and 0 < snr_db(quiet[44:48], rising[44:48]) < 40
    with pytest.raises(ns.UserError, match=r"cannot stream.*causal"):
        instrument.stream()


@pytest.mark.parametrize("name", ["violin", "flute", "trumpet", "saxophone"])
def test_a_shipped_instrument_plays_the_pitch_and_level_asked_for(name):
    instrument = ns.load(name)
    for pitch, loudness in ((45, -18), (66.5, -50), (84, -12)):
        audio = instrument.render({"pitch": pitch, "loudness": loudness})[2000:]
        assert pitch_of(audio) == pytest.approx(pitch, abs=0.1)
        assert level_db(audio) == pytest.approx(loudness, abs=0.7)
    for pitch, loudness in itertools.product((0, 127), (-120, 0)):
        audio = instrument.render({"pitch": pitch, "loudness": loudness})
        assert np.isfinite(audio).all() and audio.any() == (loudness == 0 and pitch == 0)
    assert "CC" in instrument.about["credit"]


def test_octave_and_level_move_only_as_far_as_they_must():
    pitch, loudness, spread = Range(*RANGES["pitch"]), Range(*RANGES["loudness"]), np.arange(-3, 4)
    assert [fit_octaves(at + spread, pitch) for at in (36, 48, 58, 78, 100)] == [2, 1, 0, 0, -2]
    assert [fit_level_db(at + spread, loudness) for at in (-60, -22, -5)] == [35, 0, -10]
    assert fit_level_db(np.repeat([-50, -20], [90, 10]), loudness) == 11  # Its peaks hold it back.


@pytest.fixture
def hummed(tmp_path):
    """A low, quiet note and then a breath, in stereo at 44.1 kHz."""
    note = tone(110, rate=44_100, amplitude=0.01) + tone(220, rate=44_100, amplitude=0.005)
    audio = np.hstack([note, 0.004 * np.random.default_rng(0).normal(size=30_000)])
    write(tmp_path / "mono.wav", audio, 44_100, subtype="FLOAT")
    return write(tmp_path / "in.wav", np.outer(audio, [0.5, 1.5]), 44_100, subtype="FLOAT")


@pytest.fixture
def resynth(neurosynth, tmp_path):
    def call(source, *options):
        status, out, err = neurosynth("resynth", "violin", source, tmp_path / "o.wav", *options)
        assert status == 0, err
        return soundfile.read(tmp_path / "o.wav")[0], out + err

    return call


def test_resynth_adapts_and_says_so_unless_told_not_to(resynth, hummed):
    audio, said = resynth(hummed)
    assert len(audio) == round(74_100 * 16_000 / 44_100) and "+2 octaves" in said
    assert pitch_of(audio[:15_000]) == pytest.approx(69, abs=0.1)
    assert level_db(audio[1000:15_000]) > -30 and not audio[17_500:].any()
    assert snr_db(audio, resynth(hummed.with_name("mono.wav"))[0]) > 35
    plain, said = resynth(hummed, "--no-adapt", "--tracker", "yin")
    assert pitch_of(plain[:15_000]) == pytest.approx(45, abs=0.3) and "Adapted" not in said
    assert level_db(plain[1000:15_000]) == pytest.approx(-42, abs=0.5) and plain[17_500:].any()


def test_mix_and_both_reverbs_change_the_sound_as_they_say(resynth, hummed):
    dry, source = resynth(hummed)[0], ns.read_audio(hummed, sample_rate=16_000)
    np.testing.assert_allclose(
        resynth(hummed, "--mix", 0.25)[0], 0.75 * dry + source / 4, atol=1e-5
    )
    for option in ("--reverb", "--room"):
        wet = resynth(hummed, option)[0]
        assert len(wet) == len(dry) and -90 < level_db(wet[17_500:20_000]) < level_db(dry)


@pytest.mark.parametrize("samples", [1, 16_000])
def test_silence_gives_silence_and_a_warning(resynth, tmp_path, samples):
    audio, said = resynth(write(tmp_path / "in.wav", np.zeros(samples)))
    assert len(audio) == samples and not audio.any() and "no clear pitch" in said


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--mix", 2], "--mix is 2.0"),
        (["--reverb", -1], "--reverb is -1.0"),
        (["--tracker", "crape"], "did you mean crepe"),
    ],
)
def test_a_bad_option_is_named(neurosynth, hummed, options, cause):
    status, _, err = neurosynth("resynth", "violin", hummed, hummed.with_name("o.wav"), *options)
    assert status == 2 and cause in err


def test_a_folder_of_recordings_does_not_hide_the_shipped_name(tmp_path, monkeypatch, neurosynth):
    monkeypatch.chdir(tmp_path)
    assert "trained on" in neurosynth("inspect", "violin")[1]
    (tmp_path / "violin").mkdir()
    assert ns.load("violin").system == "tone_transfer"


@pytest.fixture(scope="module")
def solo(tmp_path_factory):
    """Odd harmonics only, among files that are short, empty and no audio."""
    folder = tmp_path_factory.mktemp("solo")
    notes = [
        sum(tone(k * hz, seconds=0.5, rate=48_000, amplitude=0.2 / k) for k in (1, 3, 5))
        for hz in (220, 247, 277, 330, 294, 220)
    ]
    write(
        folder / "a.flac", np.hstack([*notes[:3], *notes[3:], np.zeros(24_000), notes[1]]), 48_000
    )
    write(folder / "short.wav", notes[0][:480], 48_000)
    (folder / "empty.wav").touch()
    (folder / "read me.txt").write_text("Hello")
    return folder


def config_for(folder, words="test", **changes):
    overrides = {key.replace("__", "."): value for key, value in changes.items()}
    return load_config(f"tone_transfer:{words}", {"data.source": str(folder)} | overrides)


@pytest.mark.extra
def test_a_model_trained_at_48_khz_learns_its_timbre_and_works_from_its_file_alone(solo, tmp_path):
    options = ["--config.data.sample_rate=48000", "--config.model.hop=512", f"--data={solo}"]
    status, out, err = python(
        "-m", "experiments.tone_transfer", "--config=tone_transfer.py:test", *options, cwd=tmp_path
    )
    assert status == 0, err
    assert all(text in out for text in ("skipped empty.wav", "skipped read me.txt", "1 shorter"))
    workdir = tmp_path / "runs/tone_transfer-test"
    results = json.loads((workdir / "results.json").read_text())
    assert results["metrics"]["pitch_accuracy"] > 0.9 and "fixed spectrum" in results["baselines"]
    assert "Spectral loss" in (workdir / "report.html").read_text(encoding="utf-8")
    instrument = ns.load(shutil.move(workdir / "model.safetensors", tmp_path / "m.safetensors"))
    audio = instrument.render(instrument.encode(tone(260, rate=48_000, amplitude=0.2)))
    spectrum = np.abs(np.fft.rfft(audio[:48_000] * np.hanning(48_000)))
    assert spectrum[780] / spectrum[260] == pytest.approx(0.4, abs=0.15)  # It was 1/3.
    assert spectrum[520] < 0.05 * spectrum[260]


def test_held_out_frames_are_never_drawn_and_rests_and_joins_do_not_count(solo):
    config = config_for(solo)
    run = trainer_of(config).system
    rng = np.random.default_rng(0)
    places = examples.draw_places(run.places, rng, rows=200, length=100, pieces=3)
    assert not np.isin(places, np.hstack(run.held_out)).any()
    weight = run.frames.take(places)["weight"]
    assert (
        weight[ndimage.maximum_filter1d(run.frames.loudness, 31)[places] == -120].max() == 0
        and weight.max() == 1
    )
    assert weight[:, 1:][np.diff(places) != 1].max() < 0.3


@pytest.mark.extra
def test_four_devices_step_as_one_does_and_silence_has_a_finite_gradient(solo):
    trainer = trainer_of(config_for(solo, train__batch_size=4, optimizer__clip_norm=1e9))
    batch, start = trainer.system.batch(0, slice(None)), trainer.initial_state()
    batch["audio"][0], batch["loudness"][0] = 0, -120
    one, four = (gradients(step_on(n, trainer, start, batch)[0])["decoder"] for n in (1, 4))
    assert all(np.isfinite(leaf).all() and leaf.any() for leaf in jax.tree.leaves(one))
    assert_trees_close(four, one, tolerance=1e-3)


@pytest.mark.extra
@pytest.mark.slow
def test_it_stops_early_stays_stopped_and_goes_on_with_more_patience(solo, tmp_path, capsys):
    frozen = {"optimizer__learning_rate": 0.0, "optimizer__room_rate": 0.0, "train__batch_size": 1}
    frozen |= {"train__review_every": 2, "optimizer__averaging": 0.0}
    for patience, step, said in ((4, 5, "Stopped early"), (4, 5, "Already"), (8, 9, "Resuming")):
        config = config_for(solo, train__patience=patience, **frozen)
        assert train(config, tmp_path)["step"] == step and said in capsys.readouterr().out
    assert ns.load(tmp_path).about["training"]["step"] == 1


def test_both_parts_of_sparse_data_have_notes():
    sounds = [np.pad(tone(hz, seconds=0.4), 16_000) for hz in (220, 330)]
    frames = examples.Frames.of(sounds, Settings())
    for share in (0.1, 0.5):
        places, held_out = frames.split(share, {})
        assert frames.in_note[places].any() and frames.in_note[np.hstack(held_out)].any()


def test_each_unpitched_file_of_a_folder_is_named(neurosynth, tmp_path):
    for name in "ab":
        write(tmp_path / f"in/{name}.wav", 0.1 * np.random.default_rng(0).normal(size=4000))
    err = neurosynth("resynth", "violin", tmp_path / "in", tmp_path / "out")[2]
    assert "a.wav: the sound has no clear" in err and "b.wav: the sound has no clear" in err


def test_data_without_notes_is_refused_with_the_minimum(tmp_path):
    write(tmp_path / "noise.wav", 0.1 * np.random.default_rng(0).normal(size=16_000))
    with pytest.raises(ns.UserError, match=r"minimum is 0\.5 s"):
        train(config_for(tmp_path), tmp_path / "run")
    with pytest.raises(ns.UserError, match="--data=FOLDER"):
        train(load_config("tone_transfer:paper"), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_the_built_in_phrases_have_vibrato_and_dynamics():
    config = load_config("tone_transfer:test", {"data.phrases": 1})
    frames = trainer_of(config).system.frames
    detuning = (frames.pitch - frames.pitch.round())[frames.in_note]
    assert 0.05 < detuning.std() < 0.25 and frames.loudness[frames.in_note].std() > 3


@pytest.mark.extra
@pytest.mark.slow
@pytest.mark.usefixtures("every_platform")
def test_the_paper_s_preset_steps_and_lowers_for_accelerators(solo, tmp_path):
    config = config_for(solo, "paper", train__steps=2, train__batch_size=1)
    with pytest.warns(ns.AudioWarning, match="is little"):
        assert np.isfinite(train(config, tmp_path)["metrics"]["spectral_loss"])
    assert dataclasses.asdict(ns.load(tmp_path).settings) == dataclasses.asdict(Settings())
    assert all("dot_general" in lowered_for(x, trainer_of(config)) for x in ("tpu", "cuda"))
