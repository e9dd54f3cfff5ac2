"""Tunes on the solo instruments, and sound design from the command line."""

import librosa
import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import neurosynth_jax as ns
from benchmarks.full_band import harmonic_share
from neurosynth_jax.instrument.effects import LOOP_SPARE_SECONDS, looped
from neurosynth_jax.io.midi import read_midi
from tests.helpers import hit, levels_db, note_off, note_on, strongest_hz, tone, write, write_midi

RATE = 48_000
KEYS = [67, 69, 71, 72, 74, 76, 78, 79, 74, 71]
pytestmark = pytest.mark.xdist_group("solo_48k")


def sixteenths(folder):
    spans = [(n / 4, key) for n, key in enumerate(KEYS)]
    return write_midi(folder, [x for n, k in spans for x in (note_on(n, k), note_off(n + 0.25, k))])


@pytest.mark.parametrize("legato", [False, True])
def test_each_of_abutting_notes_has_its_own_pitch_and_level(legato, tmp_path):
    tune = sixteenths(tmp_path)
    audio = ns.play(ns.load("violin_48k"), tune, legato=legato)
    middles = audio[: len(KEYS) * 6000].reshape(-1, 6000)[:, 2500:4548]
    heard = librosa.yin(middles, fmin=100, fmax=2000, sr=RATE, center=False)[:, 0]
    np.testing.assert_allclose(librosa.hz_to_midi(heard), KEYS, atol=0.5)
    assert middles.std(axis=1).max() < 1.4 * middles.std(axis=1).min()
    assert len(read_midi(tune).legato().notes) == 1


def test_a_line_leaves_chords_and_held_notes_sounding(tmp_path):
    spans = [(0, 4, 48), (0, 1, 60), (1, 2.1, 62), (2, 3, 64)]
    tune = write_midi(tmp_path, [x for a, b, k in spans for x in (note_on(a, k), note_off(b, k))])
    assert [note.end_seconds for note in read_midi(tune).as_lines().notes] == [2, 0.5, 1, 1.5]


@pytest.mark.parametrize(("name", "key"), [("voice_48k", 96), ("cello_48k", 108)])
def test_beyond_its_range_an_instrument_keeps_its_power_on_the_harmonics(name, key):
    assert harmonic_share(ns.load(name), key) > 0.9


@pytest.mark.parametrize("preset", ["", "flute_acoustic_003"])
def test_every_key_of_notes_has_the_level_of_the_timbre_s_own(preset, tmp_path):
    notes, keys = ns.load("notes_48k"), range(36, 109, 6)
    like = notes.presets.get(preset, {"pitch": 60})
    events = [
        x for n, k in enumerate(keys) for x in (note_on(4 * n, k, 100), note_off(4 * n + 1, k))
    ]
    audio = ns.play(notes, write_midi(tmp_path, events), like=like)
    levels = [audio[2 * RATE * n :][: RATE // 2].std() for n in range(len(keys))]
    assert np.ptp(20 * np.log10([*levels, notes.render(like, seconds=0.5).std()])) < 2


def test_mpe_declares_the_zone(neurosynth, tmp_path):
    import mido

    bend = 0, mido.Message("pitchwheel", channel=9, pitch=2048)  # An octave of 48 semitones.
    tune = write_midi(tmp_path, [bend, note_on(0, 57, channel=9), note_off(1, 57, 9)])
    assert neurosynth("play", "flute_48k", tune, tmp_path / "a.wav", "--mpe", "--plain")[0] == 0
    heard = librosa.yin(soundfile.read(tmp_path / "a.wav")[0], fmin=100, fmax=2000, sr=RATE)
    assert np.median(heard) == pytest.approx(440, abs=2)


@given(st.floats(60, 2000), st.floats(0.5, 1))
def test_a_looped_tone_meets_itself_in_phase(hz, seconds):
    audio = tone(hz, seconds=seconds + LOOP_SPARE_SECONDS)
    twice = np.tile(looped(audio[:, None], seconds, sample_rate=16_000)[:, 0], 2)
    assert 0 <= len(twice) / 2 - round(16_000 * seconds) <= 320
    envelope = abs(signal.hilbert(twice))
    assert envelope.min() > 0.47 and envelope.max() < 0.53


@pytest.mark.xdist_group("textures")
def test_a_wide_bed_loops_without_a_step(neurosynth, tmp_path):
    flags = "--seconds=2", "--loop", "--channels=2", "--set=x=1", "--set=y=0"
    assert neurosynth("render", "textures", tmp_path / "a.wav", *flags)[0] == 0
    bed, rate = soundfile.read(tmp_path / "a.wav")
    assert bed.shape == (2 * rate, 2) and abs(np.corrcoef(bed.T)[0, 1]) < 0.7
    levels = levels_db(np.tile(bed[:, 0], 2), np.arange(1, 3, 0.0625), 0.25)
    assert np.ptp(levels) < 3
    bands = librosa.feature.melspectrogram(
        y=np.tile(bed[:, 0], 2), sr=rate, n_mels=16, n_fft=512, hop_length=125
    )
    sides = 10 * np.log10(bands[:, :512].reshape(16, -1, 8).mean(axis=2))
    steps = abs(np.diff(sides)).mean(axis=0)
    assert rate == 16_000 and steps[31] <= np.delete(steps, 31).max()  # The seam is the middle one.
    assert neurosynth("render", "sounds", tmp_path / "a.wav", "--channels=2")[0] == 2


@pytest.mark.xdist_group("footsteps")
def test_a_take_ends_where_its_sound_does(neurosynth, tmp_path):
    for name, flags in (("own", []), ("whole", ["--seconds=1"])):
        words = "render", "footsteps", tmp_path / f"{name}.wav", "--set=class.tile=1"
        assert neurosynth(*words, *flags)[0] == 0
    own, whole = (soundfile.read(tmp_path / f"{name}.wav")[0] for name in ("own", "whole"))
    assert len(own) < 0.8 * len(whole) and abs(whole[len(own) :]).max() < 3e-3 * abs(whole).max()
    assert abs(own[-1600:]).max() > 0


def test_a_column_with_a_plus_shifts_a_control_over_time(neurosynth, tmp_path):
    (tmp_path / "a.csv").write_text("time,pitch,+pitch\n0,69,0\n0.5,69,0\n0.5,69,11\n1,69,11\n")
    flags = "--curves", tmp_path / "a.csv", "--shift", "pitch=1"
    assert neurosynth("render", "flute_48k", tmp_path / "a.wav", *flags)[0] == 0
    halves = np.array_split(soundfile.read(tmp_path / "a.wav")[0], 2)
    assert [strongest_hz(x, RATE) for x in halves] == pytest.approx([466.2, 880], abs=2)


@pytest.mark.xdist_group("solo")
@pytest.mark.parametrize(("hiss", "warns"), [(0.1, True), (0, False)])
def test_a_16_khz_instrument_says_that_treble_is_lost(hiss, warns, neurosynth, tmp_path):
    source = write(tmp_path / "in.wav", hit(hiss=hiss), RATE)
    err = neurosynth("encode", "flute", source, tmp_path / "a.code")[2]
    assert ("flute_48k keeps it" in err) == warns
