import itertools
import json

import librosa
import numpy as np
import pytest
import soundfile

import neurosynth_jax as ns
from benchmarks.harmonic import largest_bins
from neurosynth_jax import train
from neurosynth_jax.instrument.editing import morph
from neurosynth_jax.metrics import lsd_db
from neurosynth_jax.systems.harmonic import analysis, modes
from neurosynth_jax.systems.harmonic.settings import Settings
from neurosynth_jax.training.configs import load_config
from tests.helpers import (
    assert_trees_close,
    lowered_for,
    note_off,
    note_on,
    snr_db,
    step_on,
    tone,
    trainer_of,
    write,
    write_midi,
)

pytestmark = pytest.mark.xdist_group("harmonic")  # Inversion is compiled once.

RATE = 16_000


@pytest.fixture(scope="module")
def notes():
    return ns.load("notes")


def plucked(pitch, *, seconds=1.0, stiffness=0.0, decay=2.0, gains=(1, 0.5, 0.6, 0.2, 0.1, 0.05)):
    """`pitch` is one value or one for each sample."""
    time = np.arange(round(seconds * RATE)) / RATE
    cycles = np.cumsum(librosa.midi_to_hz(pitch) + 0 * time) / RATE
    audio = 0
    for k, gain in enumerate(gains, 1):
        ratio = k * np.sqrt((1 + stiffness * k**2) / (1 + stiffness))
        audio += (
            0.25 * gain * np.exp(-decay * time * k**0.5) * np.sin(2 * np.pi * ratio * cycles + k)
        )
    return np.float32(audio * np.minimum(time / 0.003, 1))


def track(audio, low=100, high=1200):
    return librosa.hz_to_midi(librosa.yin(audio, fmin=low, fmax=high, sr=RATE, frame_length=1024))


def level_db(audio):
    return 20 * np.log10(np.std(audio) + 1e-12)


def test_analysis_finds_stiffness_onset_and_release():
    note = plucked(45.2, seconds=2, stiffness=4e-4, decay=0.3, gains=1 / np.arange(1, 30))
    note *= np.exp(-30 * np.maximum(np.arange(len(note)) / RATE - 1.2, 0))
    found = analysis.analyze(np.pad(note, (4000, 0)), Settings())
    assert found.home == pytest.approx(45.2, abs=0.02) and found.stretch == pytest.approx(4, 0.15)
    assert found.ratios[19] == pytest.approx(20 * np.sqrt(1.16 / 1.0004), abs=0.005)
    assert found.skipped_frames / 62.5 + found.onset_seconds == pytest.approx(0.25, abs=0.002)
    assert found.held_seconds == pytest.approx(1.2, abs=0.06) and found.is_single
    assert analysis.analyze(plucked(60, decay=9), Settings()).held_seconds == np.inf


def test_the_onset_is_found_after_room_noise_and_a_click_but_not_within_a_swell():
    noisy = np.pad(plucked(57), (RATE, 0)) + 0.004 * np.random.default_rng(0).normal(size=2 * RATE)
    noisy[12_000] = 0.06
    swell = plucked(57, decay=0) * np.linspace(0, 1, RATE)
    for audio, seconds in ((noisy, 1), (swell, 0.02)):
        found = analysis.analyze(np.float32(audio), Settings())
        assert found.skipped_frames / 62.5 + found.onset_seconds == pytest.approx(
            seconds, abs=0.005
        )


def test_pursuit_finds_decaying_sines():
    time = np.arange(RATE) / RATE
    wanted = [(300, 21.2, 0.5, 0.1), (2500, 3.6, 0.05, 0.4)]
    audio = sum(a * np.exp(-r * time) * np.sin(2 * np.pi * (f * time + p)) for f, r, a, p in wanted)
    np.testing.assert_allclose(modes.pursue(audio, count=2, sample_rate=RATE), wanted, rtol=0.05)


def test_a_late_quiet_note_inverts_within_the_budget_and_beats_the_dft(notes):
    audio = 0.05 * plucked(50.3, stiffness=3e-4)
    controls = notes.encode(audio)
    assert sum(v.size for k, v in controls.items() if k != "pitch") <= 256
    assert controls["pitch"].size <= 64 and np.abs(controls["pitch"] - 50.3).max() < 0.1
    ours = snr_db(audio, notes.render(controls, seconds=1))
    assert ours > max(30, snr_db(audio, largest_bins(audio, 320)))
    late = np.pad(audio[:12_000], (5000, 0))
    assert snr_db(late, notes.render(notes.encode(late), seconds=len(late) / RATE)) > 28


@pytest.mark.parametrize("shape", ["vibrato", "glide"])
def test_a_moving_pitch_survives_and_transposes(notes, shape):
    time = np.arange(RATE) / RATE
    pitch = 60 + (0.6 * np.sin(2 * np.pi * 5.5 * time) if shape == "vibrato" else 4 * time)
    audio = plucked(pitch, decay=0.3)
    controls = notes.encode(audio)
    assert snr_db(audio, notes.render(controls, seconds=1)) > 20
    higher = notes.render(controls | {"pitch": controls["pitch"] + 5}, seconds=1)
    np.testing.assert_allclose((track(higher) - track(audio))[3:-3], 5, atol=0.1)


def test_set_pitch_overrules_a_guess_only_where_the_sound_bears_it_out(neurosynth, tmp_path, notes):
    audio = plucked(48, gains=(0.04, 1, 0, 0.6, 0, 0.4, 0, 0.2))
    assert np.median(notes.encode(audio)["pitch"]) == pytest.approx(60, abs=0.1)
    assert np.median(notes.encode(audio, pitch=48)["pitch"]) == pytest.approx(48, abs=0.1)
    source, out = write(tmp_path / "a.wav", audio), tmp_path / "b.wav"
    assert neurosynth("resynth", "notes", source, out, "--set", "pitch=48")[0] == 0
    assert snr_db(audio, soundfile.read(out)[0]) > 25
    assert neurosynth("resynth", "notes", source, out, "--set", "pitch=65")[0] == 0
    assert np.median(track(soundfile.read(out)[0], low=200)) == pytest.approx(65, abs=0.1)


@pytest.mark.parametrize("preset", ["keyboard_acoustic_000", "reed_acoustic_000"])
def test_the_fundamental_is_within_10_cents_over_five_octaves_and_nothing_aliases(notes, preset):
    for pitch in range(36, 97, 3):
        audio = notes.render(notes.presets[preset] | {"pitch": pitch})
        spectrum = np.abs(np.fft.rfft(audio * np.hanning(RATE), 16 * RATE))
        hz = librosa.midi_to_hz(pitch)
        near = np.arange(round(16 * 0.8 * hz), round(16 * 1.25 * hz))
        assert abs(1200 * np.log2(near[spectrum[near].argmax()] / 16 / hz)) < 10
    # Partials 4 and 5 of the last note would fold back to here.
    folded = np.round(16 * (RATE - hz * np.array([4, 5]))).astype(int)
    assert spectrum[folded].max() < 3e-3 * spectrum.max()


def test_a_morph_over_a_fifth_is_one_gliding_pitch(notes):
    ends = notes.encode_many([plucked(57, decay=0.5), plucked(64, decay=0.5, gains=(1, 0.1, 0.7))])
    short = {"length": np.array(0.3)}  # A morph is held however soon its ends were let go.
    audio = notes.render(morph(notes, *(end | short for end in ends), seconds=1))
    found = track(audio)
    np.testing.assert_allclose(found[3:-3], np.linspace(57, 64, len(found))[3:-3], atol=0.25)
    middle = np.abs(np.fft.rfft(audio[7000:9000] * np.hanning(2000), RATE))
    assert max(middle[220], middle[330]) < 0.05 * middle[255:285].max()


def test_a_morph_of_timbres_has_no_jump(notes):
    ends = [notes.presets[name]["timbre"] for name in ("guitar_acoustic_010", "brass_acoustic_000")]
    sounds = [notes.render({"timbre": timbre}) for timbre in np.linspace(*ends, 21)]
    steps = [lsd_db(a, b) for a, b in itertools.pairwise(sounds)]
    assert max(steps) < 3 * np.median(steps) and lsd_db(sounds[0], sounds[-1]) > 5


def test_notes_are_held_released_and_struck_again(notes):
    def levels(preset, gate):
        audio = notes.render(notes.presets[preset] | {"gate": np.repeat(gate, 125)})
        return np.array([level_db(part[-8000:]) for part in np.split(audio, len(gate))])

    wind = levels("reed_acoustic_000", [0, 1, 1, 1, 1, 0])
    assert wind[0] < -200 and abs(wind[4] - wind[2]) < 3 and wind[5] < wind[4] - 60
    piano = levels("keyboard_acoustic_000", [1, 1, 1, 0, 1])
    assert piano[2] < piano[1] - 5 and piano[4] == pytest.approx(piano[0], abs=0.2)
    soft, loud = (notes.render({"velocity": velocity}) for velocity in (40, 120))
    assert level_db(loud) - level_db(soft) > 9


@pytest.mark.parametrize("frames", [1, 7])
def test_a_stream_equals_render(notes, frames):
    curves = {"pitch": np.linspace(50, 70, 70), "gate": np.arange(70) % 30 < 20}
    stream = notes.stream(seed=1)
    blocks = [
        stream.process({name: curve[start : start + frames] for name, curve in curves.items()})
        for start in range(0, 70, frames)
    ]
    rendered = notes.render(curves, seed=1)[: -stream.latency]
    np.testing.assert_allclose(np.hstack(blocks)[stream.latency :], rendered, atol=2e-4)


def test_the_ends_of_every_range_are_finite(notes):
    for name, control in notes.controls.items():
        for value in (control.minimum, control.maximum):
            assert np.isfinite(notes.render({name: value}, seconds=0.1)).all()


@pytest.mark.extra
@pytest.mark.filterwarnings("error::neurosynth_jax.AudioWarning")
def test_a_long_note_is_followed_to_its_end():
    notes, seconds = ns.load("notes"), np.arange(8 * RATE) / RATE
    turns = np.cumsum(220 * 2 ** (np.interp(seconds, [5, 5.5], [0, 2]) / 12)) / RATE
    gain = np.interp(seconds, [4, 5, 6, 7.4, 7.5], [0.3, 1, 0.1, 0.1, 0])
    audio = gain * sum(0.2 / k * np.sin(2 * np.pi * k * turns) for k in range(1, 7))
    controls = notes.encode(audio)
    levels, wanted = (x.reshape(16, -1).std(axis=1) for x in (notes.render(controls), audio))
    np.testing.assert_allclose(levels, wanted, rtol=0.1, atol=1e-3)
    assert controls["pitch"][round(7 * notes.frame_rate)] == pytest.approx(59, abs=0.1)


@pytest.mark.parametrize(
    ("audio", "cause"),
    [
        (np.zeros(RATE), "silent"),
        (0.1 * np.random.default_rng(0).normal(size=RATE), "noise, a chord"),
        (sum(plucked(pitch) for pitch in (60, 64, 67)) / 2, "noise, a chord"),
        (sum(plucked(pitch) for pitch in (43, 47, 50)) / 2, "noise, a chord"),
        (np.array([0.5]), "noise, a chord"),
        pytest.param(
            np.append(tone(220, seconds=5), tone(300, seconds=55)),
            "first 4 s",
            marks=pytest.mark.extra,
        ),
    ],
    ids=["silence", "noise", "chord", "low chord", "one sample", "a minute"],
)
def test_what_is_no_note_gives_finite_sound_and_a_warning(neurosynth, tmp_path, audio, cause):
    source = write(tmp_path / "a.wav", audio)
    status, _, err = neurosynth("resynth", "notes", source, tmp_path / "b.wav")
    assert status == 0 and cause in err and "for a single pitched note" in err
    result = soundfile.read(tmp_path / "b.wav")[0]
    assert len(result) == len(audio) and np.isfinite(result).all()
    assert result.any() == audio.any() or len(audio) == 1


def test_one_recorded_note_plays_a_tune_on_time(neurosynth, tmp_path):
    like = write(tmp_path / "a.wav", np.pad(plucked(55, seconds=0.7), (4000, 0)))
    tune = write_midi(tmp_path, [note_on(1, 62), note_off(2, 62), note_on(5, 50), note_off(6, 50)])
    assert neurosynth("play", "notes", tune, tmp_path / "b.wav", "--like", like)[0] == 0
    audio = soundfile.read(tmp_path / "b.wav")[0]
    assert np.flatnonzero(np.abs(audio) > 0.02)[0] / RATE == pytest.approx(0.5, abs=0.005)
    found = [np.median(track(audio[start:][:8000])) for start in (8000, 40_000)]
    np.testing.assert_allclose(found, [62, 50], atol=0.1)


def test_random_timbres_follow_their_number(neurosynth, tmp_path):
    def render(like):
        assert neurosynth("render", "notes", tmp_path / "a.wav", "--like", like)[0] == 0
        return soundfile.read(tmp_path / "a.wav")[0]

    first = render("random:1")
    assert np.array_equal(first, render("random:1")) and lsd_db(first, render("random:2")) > 2
    assert -45 < level_db(first) < -6


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two instruments whose files name no pitch."""
    folder = tmp_path_factory.mktemp("notes")
    for name, gains in (("hollow", (1, 0, 0.5)), ("full", (1, 1, 0.02))):
        for number, pitch in enumerate((52, 60, 67)):
            write(folder / name / f"{name}{number}.wav", plucked(pitch, gains=gains))
    return folder


def test_it_learns_an_instrument_from_each_subfolder(folder, tmp_path):
    overrides = {"data.source": str(folder), "data.seconds": 1.0, "train.batch_size": 3}
    train(load_config("harmonic:test", overrides), tmp_path)
    instrument, results = ns.load(tmp_path), json.loads((tmp_path / "results.json").read_text())
    assert results["metrics"]["lsd_db"] < 0.6 * results["baselines"]["silence"]["lsd_db"]
    second_over_third = {}
    for name, controls in instrument.presets.items():
        spectrum = np.abs(np.fft.rfft(instrument.render(controls | {"pitch": 57})))
        second_over_third[name] = spectrum[440] / spectrum[660]
    assert second_over_third["hollow"] < 0.2 and second_over_third["full"] > 5


@pytest.mark.extra
@pytest.mark.usefixtures("every_platform")
def test_four_devices_step_as_one_does_and_the_step_lowers_for_accelerators(folder):
    config = load_config("harmonic:test", {"data.source": str(folder), "data.seconds": 1.0})
    trainer = trainer_of(config)
    given = trainer, trainer.initial_state(), trainer.stages()[0].batch(0, slice(None))
    assert_trees_close(*(step_on(n, *given)[0]["optimizer"] for n in (4, 1)), tolerance=1e-3)
    assert all("dot_general" in lowered_for(platform, trainer) for platform in ("tpu", "cuda"))
