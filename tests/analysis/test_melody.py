import librosa
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import neurosynth_jax as ns
from benchmarks.tone_transfer import raw_pitch_accuracy
from neurosynth_jax.analysis import tracking
from neurosynth_jax.analysis.melody import read_melody
from neurosynth_jax.dsp.loudness import SILENCE_DB, loudness_db
from neurosynth_jax.dsp.pitch import YIN_WINDOW, yin_of_windows
from tests.helpers import tone


def melody(audio, rate=16_000, hop=64, tracker="swift-f0"):
    return read_melody(audio, sample_rate=rate, hop=hop, tracker=tracker)


@given(hz=st.floats(28, 2400))
def test_yin_finds_the_fundamental_under_a_stronger_harmonic(hz):
    audio = tone(hz, seconds=0.2, amplitude=0.3) + tone(2 * hz, seconds=0.2, amplitude=0.4)
    track = tracking.track_pitch(audio, sample_rate=16_000, tracker="yin")
    assert track.pitch[6] == pytest.approx(librosa.hz_to_midi(hz), abs=0.05) and track.voiced[6]


def test_yin_finds_no_pitch_in_silence_a_constant_or_noise():
    noise = np.random.default_rng(0).normal(size=YIN_WINDOW)
    pitch, confidence = yin_of_windows(np.float32([0 * noise, 0 * noise + 0.3, noise]))
    assert np.isfinite(pitch).all() and (confidence < 0.5).all()


@pytest.mark.parametrize("hz", [31, 41, 440, 2637])
@pytest.mark.parametrize("amplitude", [0.5, 1e-4])
def test_the_default_tracker_spans_low_high_and_quiet_notes(hz, amplitude):
    found = melody(tone(hz, amplitude=amplitude) + tone(2 * hz, amplitude=amplitude / 2))
    np.testing.assert_allclose(found.pitch[25:-25], librosa.hz_to_midi(hz), atol=0.05)
    assert found.in_note[25:-25].all()


def test_chunks_leave_no_seam_and_a_glide_is_on_time(monkeypatch):
    monkeypatch.setattr(tracking, "_CHUNK_FRAMES", 20)
    pitch = np.linspace(57, 81, 24_000)
    audio = np.float32(0.3 * np.sin(2 * np.pi * np.cumsum(librosa.midi_to_hz(pitch)) / 16_000))
    np.testing.assert_allclose(melody(audio).pitch[20:-20], pitch[::64][20:-20], atol=0.08)


def test_a_track_is_cached_by_content_and_a_damaged_cache_is_ignored(cache, monkeypatch):
    calls, real = [], tracking._track
    monkeypatch.setattr(tracking, "_track", lambda *given: calls.append(1) or real(*given))

    def pitch(hz):
        return tracking.track_pitch(tone(hz, seconds=2), sample_rate=16_000).pitch[50].round()

    assert (pitch(440), pitch(440), len(calls)) == (69, 69, 1)
    next(cache.glob("pitch/*")).write_bytes(b"")
    assert (pitch(440), pitch(220), len(calls)) == (69, 57, 3)


def test_a_gap_is_silent_and_unvoiced_and_frames_align_at_an_odd_hop():
    rate, hop = 48_000, 512
    audio = np.hstack([tone(220, rate=rate), np.zeros(rate, np.float32), tone(330, rate=rate)])
    found = melody(np.tile(audio, 3), rate, hop)
    assert len(found.pitch) == len(found.loudness) == -(-9 * rate // hop)
    seconds = np.arange(len(found.pitch)) * hop / rate
    gap = (seconds > 7.06) & (seconds < 7.94)
    assert (found.loudness[gap] == SILENCE_DB).all() and not found.gate[gap].any()
    for rises in (found.in_note, found.loudness > -12):
        assert seconds[(seconds > 7.5) & rises][0] == pytest.approx(8, abs=0.03)
    assert found.pitch[np.searchsorted(seconds, [6.9, 8.0])].round().tolist() == [57, 64]


def test_loudness_is_flat_over_a_sweep_and_follows_amplitude():
    sweep = np.float32(librosa.chirp(fmin=100, fmax=4000, sr=16_000, duration=3))
    full, half = (loudness_db(g * sweep, sample_rate=16_000, hop=64)[10:-10] for g in (1, 0.5))
    np.testing.assert_allclose(full, -3.01, atol=0.15)
    np.testing.assert_allclose(full - half, 6.02, atol=0.01)


@given(samples=st.integers(1, 3000), hop=st.integers(2, 2048))
def test_loudness_has_a_finite_frame_for_every_hop(samples, hop):
    level_db = loudness_db(np.ones(samples, np.float32), sample_rate=16_000, hop=hop)
    assert len(level_db) == -(-samples // hop) and ((level_db <= 1e-4) & (level_db > -70)).all()


@pytest.mark.parametrize(("tracker", "least"), [("swift-f0", 0.98), ("yin", 0.93)])
def test_raw_pitch_accuracy_on_singing(recordings, tracker, least):
    voice = ns.read_audio(recordings / "voice/vocadito_1.flac", sample_rate=16_000)
    annotation = np.loadtxt(recordings / "voice/vocadito_1_f0.csv", delimiter=",")
    assert raw_pitch_accuracy(voice, annotation, tracker) >= least


@pytest.mark.extra
@pytest.mark.parametrize("tracker", ["crepe", "crepe-tiny"])
def test_crepe_finds_a_note_and_the_rest_after_it(tracker):
    note = sum(tone(220 * k, seconds=0.4, amplitude=0.3 / k) for k in range(1, 6))
    found = melody(np.pad(note, (0, 4800)), tracker=tracker)
    np.testing.assert_allclose(found.pitch[20:80], 57, atol=0.15)
    assert found.in_note[20:80].all() and not found.gate[130:].any()
