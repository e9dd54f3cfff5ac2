"""An offset, mains hum and a level above full scale leave a transfer as it was."""

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax.analysis.hum import remove_hum
from neurosynth_jax.analysis.melody import read_melody
from neurosynth_jax.systems.tone_transfer.examples import Frames
from tests.helpers import PHRASE_STARTS, hum, levels_db, phrase, snr_db, tone, write

RATE = 16_000


@given(
    mains_hz=st.sampled_from([50, 60]),
    drift_hz=st.floats(-0.2, 0.2),
    level_db=st.floats(-72, -40),
    offset=st.sampled_from([0, 0.02]),
    rate=st.sampled_from([11_025, 16_000, 48_000]),
)
def test_hum_and_an_offset_are_taken_out(mains_hz, drift_hz, level_db, offset, rate):
    clean = phrase([-20] * 4, rate=rate)
    noise = hum(mains_hz + drift_hz, level_db, len(clean), rate=rate)
    cleaned, found_db = remove_hum(clean + noise + np.float32(offset), sample_rate=rate)
    assert found_db == pytest.approx(level_db, abs=0.5)
    assert snr_db(noise, noise + cleaned - clean) > 15


@pytest.mark.parametrize("hz", [49, 50, 60, 61.7, 100, 120])
def test_a_bass_note_is_no_hum_whether_held_struck_or_soft(hz):
    held, time = hum(hz, -20, 4 * RATE), np.arange(4 * RATE, dtype=np.float32) / RATE
    soft_then_loud = held * np.select([time < 1.5, time < 2.2], [0.1, 0], 1).astype(np.float32)
    for audio in (held, held * 0.3**time, soft_then_loud):
        assert remove_hum(audio, sample_rate=RATE).audio is audio


@pytest.mark.parametrize("hz", [49, 50])
def test_a_long_bass_note_stays_while_the_hum_under_it_goes(hz):
    clean = np.pad(hum(hz, -20, 8 * RATE), RATE)
    cleaned = remove_hum(clean + hum(50, -50, len(clean)), sample_rate=RATE).audio
    assert snr_db(clean, cleaned) > 25 and cleaned[: RATE // 2].std() < 10 ** (-70 / 20)


def test_a_note_s_tail_on_a_high_harmonic_is_not_taken_for_hum():
    note = tone(700, seconds=4) * np.interp(np.arange(4 * RATE), [3 * RATE, 4 * RATE], [1, 0]) ** 2
    dirty = np.float32(note + hum(50, -65, len(note)))
    assert remove_hum(dirty, sample_rate=RATE).hum_db == pytest.approx(-65, abs=1)


def test_hum_that_wanders_and_silence_that_was_edited_in_give_no_notes():
    clean = np.tile(phrase([-20] * 4), 4)
    wandering = 50 + 0.08 * np.sin(np.arange(len(clean)) / RATE / 3)
    dirty = np.pad(clean + hum(wandering, -45, len(clean)), RATE)
    ours, wanted = (
        read_melody(x, sample_rate=RATE, hop=256, tracker="yin").gate
        for x in (dirty, np.pad(clean, RATE))
    )
    assert np.mean(ours != wanted) < 0.02


@pytest.mark.parametrize(
    ("levels", "added", "said"),
    [
        ([-20, -30] * 2, lambda n: hum(50, -50, n), ""),
        ([-20, -30] * 2, lambda n: hum(60, -70, n), ""),
        ([-26, -44] * 2, lambda n: 0.02, ""),
        ([6, -6] * 2, lambda n: 0, "above full scale"),
    ],
)
def test_a_transfer_keeps_its_octave_rests_and_steps(neurosynth, tmp_path, levels, added, said):
    clean = phrase(levels)
    source = write(tmp_path / "in.wav", clean + added(len(clean)), subtype="FLOAT")
    status, out, err = neurosynth("resynth", "violin", source, tmp_path / "out.wav")
    assert status == 0 and "octave kept" in out and said in err and bool(err) == bool(said)
    audio = soundfile.read(tmp_path / "out.wav")[0]
    np.testing.assert_allclose(np.diff(levels_db(audio)), np.diff(levels), atol=0.5)
    assert max(levels_db(audio, np.add(PHRASE_STARTS[:3], 1), 0.5)) < -100


def test_adapt_keeps_the_steps_of_audio_above_full_scale():
    violin, audio = ns.load("violin"), phrase([6, -6] * 2)
    loudness = violin.adapt(violin.encode(audio), audio)[0]["loudness"]
    assert loudness[250] - loudness[625] == pytest.approx(12, abs=0.1)


@pytest.mark.parametrize("name", ["footsteps", "percussion"])
def test_an_offset_does_not_change_the_loudness_of_a_guide(name):
    instrument = ns.load(name)
    clean = phrase([-26, -44] * 2, rate=instrument.sample_rate)[: 3 * instrument.sample_rate]
    wanted, ours = (instrument.encode(clean + np.float32(x))["loudness"] for x in (0, 0.02))
    assert abs(ours - wanted)[wanted > -50].max() < 0.5 and ours[wanted < -100].max() < -70


def test_tone_transfer_trains_on_neither_the_hum_s_pitch_nor_its_sound():
    clean = phrase([-20] * 4)
    settings = ns.load("violin").settings
    wanted, ours = (Frames.of([x], settings) for x in (clean, clean + hum(60, -45, len(clean))))
    assert (
        np.mean(ours.in_note != wanted.in_note) < 0.02
        and snr_db(wanted.sounds[0], ours.sounds[0]) > 40
    )


def test_a_short_or_silent_sound_passes():
    for audio in (np.zeros(1, np.float32), np.zeros(RATE, np.float32), tone(440, seconds=0.3)):
        np.testing.assert_allclose(remove_hum(audio, sample_rate=RATE).audio, audio, atol=1e-3)


@pytest.mark.extra
@pytest.mark.parametrize(("mains_hz", "offset"), [(50, 0), (60, 0), (0, 0.02)])
def test_singing_is_adapted_as_if_it_were_clean(recordings, mains_hz, offset):
    violin = ns.load("violin")
    clean = ns.read_audio(recordings / "voice/vocadito_1.flac", sample_rate=RATE)
    dirty = clean + (hum(mains_hz, -60, len(clean)) if mains_hz else np.float32(offset))
    (wanted, said), (ours, says) = (violin.adapt(violin.encode(x), x) for x in (clean, dirty))
    gated = [x["loudness"] <= -120 for x in (wanted, ours)]
    assert says[0] == said[0] and abs(gated[0].mean() - gated[1].mean()) < 0.03
    errors = abs(ours["loudness"] - wanted["loudness"])[wanted["loudness"] > -50]
    assert np.percentile(errors, 95) < 1
