"""Sample libraries, as the independent player sfizz plays them."""

import dataclasses
import re

import librosa
import numpy as np
import pytest
import soundfile

import neurosynth_jax as ns
from neurosynth_jax.export import loops
from tests.helpers import note_off, note_on, tone, write, write_midi

RATE = 48_000
pytestmark = pytest.mark.xdist_group("sfz")


def player(path):
    import pysfizz

    # Streaming from disk, sfizz can fall behind a render that is faster than real time.
    in_memory = path.with_name("in_memory.sfz")
    in_memory.write_text("<control> hint_ram_based=1\n" + path.read_text())
    synth = pysfizz.Synth(RATE)
    assert synth.load_sfz_file(in_memory, quiet=False)
    return synth


def cents(audio, key):
    """Of the fundamental's mean frequency."""
    power = np.abs(np.fft.rfft(audio * np.hanning(len(audio)), 4 * RATE)) ** 2
    hz, wanted = np.arange(len(power)) / 4, librosa.midi_to_hz(key)
    near = np.abs(hz / wanted - 1) < 0.1
    return 1200 * np.log2(np.average(hz[near], weights=power[near]) / wanted)


def narrowed(name, path, keys):
    instrument = ns.load(name)
    weights = instrument.weights | {"pitch_range": np.float32(keys)}
    dataclasses.replace(instrument, weights=weights).save(path)
    return path


def test_a_loop_of_a_tone_in_noise_has_no_step_and_no_dip():
    rng = np.random.default_rng(0)
    for sound in (tone(261.7, seconds=3.2, rate=RATE), np.float32(rng.normal(size=160_000))):
        closed = loops.close(sound, RATE, sample_rate=RATE, vibrato_hz=5)
        held = np.concatenate([closed, closed[RATE:]])
        assert np.abs(np.diff(held)).max() < 1.3 * np.abs(np.diff(sound)).max()
        level = librosa.feature.rms(y=held, frame_length=4096, center=False)[0]
        assert level.max() < 1.12 * level.min()
    assert not loops.is_sustained(sound * np.geomspace(1, 0.1, len(sound)), RATE)


@pytest.mark.extra
def test_sfizz_plays_every_key_in_tune_louder_with_velocity_and_for_ever(neurosynth, tmp_path):
    assert neurosynth("export", "violin_48k", "--sfz", tmp_path)[0] == 0
    synth, violin = player(tmp_path / "violin_48k.sfz"), ns.load("violin_48k")
    assert violin.about["credit"] in (tmp_path / "violin_48k.sfz").read_text()
    assert synth.playable_keys == list(range(128))
    for key in (48, *range(55, 94), 100):
        assert (
            abs(cents(synth.render_note(key, 90, 1.5, 2.5)[0, RATE // 2 : 3 * RATE // 2], key)) < 5
        )

    line, keys = [], (67, 69, 71, 72, 74, 76, 78, 79, 74, 71)
    synth.set_block_size(1024)
    for key in keys:  # Abutting sixteenths at 117 a minute.
        synth._synth.note_on(0, key, 90)
        line.append(np.hstack([np.copy(synth._synth.render_block()[0]) for _ in range(6)]))
        synth._synth.note_off(0, key, 0)
    heard = librosa.yin(np.array(line)[:, 2048:4096], fmin=100, fmax=2000, sr=RATE, center=False)
    np.testing.assert_allclose(librosa.hz_to_midi(heard[:, 0]), keys, atol=0.5)
    synth.render_note(60, 1, 0.1, 2)  # Until all is still.

    velocities = (10, 30, 52, 53, 75, 100, 101, 114, 127)
    levels = [synth.render_note(69, v, 1, 2)[0, :RATE].std() for v in velocities]
    assert (np.diff(levels) > 0).all()
    np.testing.assert_allclose(np.divide(levels, velocities), levels[4] / 75, rtol=0.1)
    played = ns.play(violin, write_midi(tmp_path, [note_on(0, 69, 75), note_off(2, 69)]))
    assert 0.25 < levels[4] / played[:RATE].std() < 1.1  # sfizz leaves headroom of its own.

    for key in (57, 76, 90):
        held = synth.render_note(key, 90, 20, 22)[0]
        # A click is broadband, and the violin has next to nothing above 22.5 kHz.
        spectra = np.abs(librosa.stft(held[RATE : 20 * RATE], n_fft=512, center=False)) ** 2
        for power in (spectra[160:].sum(axis=0), spectra[245:].sum(axis=0)):
            assert power[200:].max() < 2 * power[:200].max()
        level = librosa.feature.rms(y=held[RATE : 20 * RATE], frame_length=9600, center=False)[0]
        assert level.min() > 0.75 * level.max()
        assert held[round(20.05 * RATE) :][:2000].std() > 0.05 * level.max()
        assert np.abs(held[round(21.5 * RATE) :]).max() < 1e-4


@pytest.mark.extra
def test_one_recorded_note_becomes_keys_that_decay_and_follow_the_edits(neurosynth, tmp_path):
    pluck = sum(tone(220 * k, rate=RATE, amplitude=0.2 / k) for k in (1, 2, 3))
    source = write(tmp_path / "my pluck.wav", pluck * np.geomspace(1, 1e-3, RATE), RATE)
    model = narrowed("notes_48k", tmp_path / "a.safetensors", (55, 60))
    assert (
        neurosynth("export", model, "--sfz", tmp_path, "--like", source, "--shift", "pitch=12")[0]
        == 0
    )
    assert "loop_" not in (tmp_path / "a-my_pluck.sfz").read_text()
    synth = player(tmp_path / "a-my_pluck.sfz")
    for key in range(55, 61):
        audio = synth.render_note(key, 100, 2, 3)[0]
        assert abs(cents(audio[: RATE // 2], key + 12)) < 5
        assert audio[RATE : 2 * RATE].std() < 0.1 * audio[:RATE].std()


@pytest.mark.extra
def test_classes_become_a_kit_that_replaces_only_an_earlier_one(neurosynth, tmp_path):
    (tmp_path / "footsteps.sfz").write_text("Mine")
    assert "of its own" in neurosynth("export", "footsteps", "--sfz", tmp_path)[2]
    (tmp_path / "footsteps.sfz").unlink()
    for takes in (3, 2):
        assert neurosynth("export", "footsteps", "--sfz", tmp_path, "--takes", takes)[0] == 0
    assert len(list(tmp_path.glob("footsteps/*"))) == 24
    synth = player(tmp_path / "footsteps.sfz")
    assert synth.playable_keys == list(range(36, 48))
    key = int(re.search(r"label_key(\d+)=snow", (tmp_path / "footsteps.sfz").read_text())[1])
    first, second, third = (synth.render_note(key, 100, 0.03, 1.5)[0] for _ in range(3))
    assert np.allclose(first, third, atol=1e-4) and np.abs(first - second).max() > 1e-3
    assert np.abs(soundfile.read(tmp_path / f"footsteps/{key:03}_1.flac")[0]).max() > 0.8


@pytest.mark.extra
def test_sfizz_finds_the_samples_of_a_name_in_any_script(neurosynth, tmp_path):
    ns.load("footsteps").save(model := tmp_path / "雪 (a=b+c).safetensors")
    assert neurosynth("export", model, "--sfz", tmp_path, "--takes=1")[0] == 0
    assert player(tmp_path / "雪_(a%3Db+c).sfz").render_note(36, 100, 0.03, 0.5)[0].any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["drums", "--sfz", "a"], "neither a pitch nor classes"),
        (["violin_48k", "--sfz", "a", "--like", "b.wav"], "only one timbre"),
        (["notes_48k", "--sfz", "a", "--like", "b.wav", "c.wav"], "one sound"),
        (["footsteps", "--sfz", "a", "--set", "class.snow=1"], "a key for each class"),
        (["violin_48k", "--onnx", "a", "--set", "pitch=60"], "only to --sfz"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(
    neurosynth, arguments, cause, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    status, _, err = neurosynth("export", *arguments)
    assert status == 2 and cause in err and not list(tmp_path.iterdir())
