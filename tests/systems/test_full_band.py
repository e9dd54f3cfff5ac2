"""The full-band variants of Tone Transfer and of the Harmonic PCINR."""

import tracemalloc

import jax
import librosa
import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

import neurosynth_jax as ns
from benchmarks import full_band
from benchmarks.harmonic import largest_bins
from benchmarks.recordings import split
from neurosynth_jax import dsp, train
from neurosynth_jax.analysis.bandwidth import long_term_spectrum, top_hz
from neurosynth_jax.datasets.sounds import load_sounds
from neurosynth_jax.dsp import noise
from neurosynth_jax.instrument.editing import morph
from neurosynth_jax.io.midi import read_midi
from neurosynth_jax.losses.spectral import band_divergence
from neurosynth_jax.systems.harmonic import modulation
from neurosynth_jax.systems.tone_transfer.articulation import measure_articulation
from neurosynth_jax.systems.tone_transfer.dynamics import Take, lost_gains_db
from neurosynth_jax.systems.tone_transfer.examples import Frames
from neurosynth_jax.systems.tone_transfer.settings import Settings
from neurosynth_jax.training.configs import load_config
from tests.helpers import note_off, note_on, snr_db, tone, write, write_midi

RATE = 48_000
solo = pytest.mark.xdist_group("solo_48k")
notes = pytest.mark.xdist_group("notes_48k")


def sawtooth(hz, *, seconds=1.0, slope=1.0):
    numbers = range(1, int(20_000 / hz))
    return sum(tone(k * hz, seconds=seconds, rate=RATE, amplitude=0.1 / k**slope) for k in numbers)


def pitch_curve(audio):
    found = librosa.yin(audio, fmin=200, fmax=1000, sr=RATE, frame_length=1024, hop_length=240)
    return librosa.hz_to_midi(found)  # 200 frames a second.


@pytest.mark.parametrize("hz", [61.0, 700.0])
def test_skipping_groups_of_harmonics_leaves_every_one_under_nyquist(hz):
    amplitudes = np.random.default_rng(0).uniform(size=400).astype(np.float32)
    audio = dsp.harmonic_synth(
        np.full(8, hz), np.tile(amplitudes, (8, 1)), sample_rate=RATE, hop=256
    )
    numbers = np.arange(1, 401)[np.arange(1, 401) * hz < RATE / 2]
    sines = np.sin(2 * np.pi * hz / RATE * np.outer(np.arange(2048), numbers))
    assert snr_db(sines @ amplitudes[: len(numbers)], np.asarray(audio)) > 55


def test_spectral_noise_has_the_power_and_the_narrow_band_that_it_is_given():
    white = np.float32(np.random.default_rng(0).uniform(-1, 1, (400, 1026)))
    gains, start = np.ones((400, 513), np.float32), noise.spectral_noise_init(hop=256)
    assert np.var(noise.spectral_noise_step(start, gains, white)[1]) == pytest.approx(1 / 3, 0.03)
    narrow = noise.spectral_noise_step(start, gains * (np.arange(513) == 4)[None], white)[1]
    hz, power = signal.welch(np.asarray(narrow), RATE, nperseg=8192)
    assert power[np.abs(hz - 187.5) < 94].sum() > 0.99 * power.sum()


@given(st.integers(0, 99), st.sampled_from([16_000, 22_050, 32_000]))
def test_the_top_of_a_resampled_tone_in_noise_is_found_and_its_energy_is_kept(seed, rate):
    low = np.float32(np.random.default_rng(seed).normal(size=rate // 2))
    low = low / 30 + tone(440, seconds=0.5, rate=rate)
    audio = soxr.resample(low, rate, RATE)
    assert 0.43 * rate < top_hz(audio, sample_rate=RATE) < rate / 2
    assert top_hz(low, sample_rate=rate) == rate / 2
    assert long_term_spectrum(audio, RATE)[1].sum() == pytest.approx(np.sum(audio**2), rel=0.03)


def test_the_band_divergence_is_least_at_the_mean_power():
    white = np.float32(np.random.default_rng(0).normal(size=(2, 2**14)))
    divergence = jax.jit(band_divergence, static_argnames="size")
    gains = np.float32([1, 2**0.5, 1.6, 2])  # Half the targets are twice as strong as the rest.
    means = [sum(divergence(g * white[0], x * white[1], size=2048) for x in (1, 2)) for g in gains]
    assert np.argmin(means) == 2


def test_takes_at_one_level_get_their_dynamics_back_and_others_stay():
    def takes(soft_db):
        sounds = [
            (p, sawtooth(librosa.midi_to_hz(p), seconds=0.1, slope=s), s)
            for p in (60, 67)
            for s in (1.5, 2.5)
        ]
        return [
            Take.of(x, np.full(9, p), np.full(9, -20 + soft_db * (s > 2)), sample_rate=RATE)
            for p, x, s in sounds
        ]

    loud, soft = lost_gains_db([*takes(0), None])[:4].reshape(2, 2).T
    assert (loud > 0).all() and (soft < -6).all()
    assert not lost_gains_db(takes(-15)).any() and not lost_gains_db([None]).any()


def test_attack_release_and_vibrato_are_measured():
    seconds = np.arange(800) / 200
    gain = np.clip(seconds / 0.15, 1e-4, 1) * np.clip((4 - seconds) / 0.3, 1e-2, 1) ** 2
    pitch = 60 + 0.3 * np.sin(2 * np.pi * 6 * seconds)
    found = measure_articulation(pitch, 20 * np.log10(gain), np.ones(800, bool), frame_rate=200)
    np.testing.assert_allclose(found[:4], (0.15, 0.3, 6, 0.3), rtol=0.1)
    assert measure_articulation(pitch, pitch, np.zeros(800, bool), frame_rate=200)[3] == 0


def test_the_frames_of_recordings_hold_no_second_copy():
    sounds = [np.tile(sawtooth(hz, seconds=0.5, slope=2), 8) for hz in (220, 330)]
    settings = Settings(sample_rate=RATE, hop=256, tracker="yin")
    Frames.of(sounds, settings)
    tracemalloc.start()
    frames = Frames.of(sounds, settings)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 0.3 * sum(sound.nbytes for sound in sounds)
    np.testing.assert_array_equal(
        frames.audio(np.array([749, 750])).ravel(), np.hstack(sounds)[749 * 256 : 751 * 256]
    )


def test_a_run_that_loses_treble_says_so(tmp_path, recwarn):
    write(tmp_path / "bright/a.wav", sawtooth(220), RATE)
    write(tmp_path / "dull/a.wav", tone(220))
    for folder, words in (("dull", "test"), ("bright", "test,full_band")):
        load_sounds(
            load_config(f"tone_transfer:{words}", {"data.source": str(tmp_path / folder)}).data
        )
    assert not recwarn
    with pytest.warns(ns.AudioWarning, match="treble above 8 kHz"):
        load_sounds(
            load_config("tone_transfer:test", {"data.source": str(tmp_path / "bright")}).data
        )


@pytest.mark.extra
def test_single_notes_train_an_instrument_that_has_their_treble_between_them(tmp_path):
    for pitch in (57, 60, 66, 69):
        write(
            tmp_path / f"notes/{pitch}.wav",
            sawtooth(librosa.midi_to_hz(pitch), seconds=1.5, slope=0.7),
            RATE,
        )
    overrides = {"data.source": str(tmp_path / "notes"), "train.steps": 150}
    train(load_config("tone_transfer:test,full_band", overrides), tmp_path / "run")
    instrument, unheard = ns.load(tmp_path / "run"), sawtooth(librosa.midi_to_hz(63), slope=0.7)
    code = instrument.encode(unheard)
    trained, untrained = (
        np.abs(full_band.octave_errors_db(unheard, x.render(code, seconds=1))).max()
        for x in (instrument, full_band.untrained(instrument))
    )
    assert trained < 3 < 6 < untrained


@solo
def test_a_glide_over_the_whole_range_does_not_alias():
    assert full_band.aliasing_db(ns.load("violin_48k"), seconds=4) < -50


@solo
@pytest.mark.parametrize("name", ["violin", "flute", "saxophone", "trumpet"])
def test_louder_is_brighter_and_no_step_of_pitch_or_loudness_jumps(name):
    instrument = ns.load(f"{name}_48k")
    low, high = instrument.controls["pitch"].trained
    usual = float(instrument.controls["loudness"].default)

    def octaves_db(controls):
        audio = instrument.render(controls, seconds=8)
        powers = full_band.octave_powers(audio)[:, 15:-15]
        return 10 * np.log10(powers[4:].sum(axis=0) / powers.sum(axis=0)), audio

    # The violin was recorded only softly, so its swell lies beyond what it has heard.
    swell = np.linspace(usual - (6 if name == "violin" else 12), usual + 10, 1500)
    treble_db, _ = octaves_db({"pitch": round((low + high) / 2), "loudness": swell})
    assert treble_db[-50:].mean() > treble_db[:50].mean() + 1
    gliding_db, _ = octaves_db({"pitch": np.linspace(low, low + 12, 1500)})
    assert max(np.abs(np.diff(x)).max() for x in (treble_db, gliding_db)) < 3


@solo
@pytest.mark.extra
def test_the_trumpet_has_the_octaves_of_unheard_notes_and_needs_its_weights(recordings):
    trumpet = ns.load("trumpet_48k")
    note = ns.read_audio(split("trumpet")[1][-1], sample_rate=RATE)[: 4 * RATE]
    trained, untrained = (
        np.abs(full_band.octave_errors_db(note, x.render(trumpet.encode(note)))[1:]).mean()
        for x in (trumpet, full_band.untrained(trumpet))
    )
    assert trained < 4 and trained < untrained / 2


@solo
def test_midi_has_the_recordings_attack_release_and_vibrato_unless_plain(tmp_path):
    violin, tune = ns.load("violin_48k"), write_midi(tmp_path, [note_on(0, 69), note_off(5, 69)])
    played, plain = ns.play(violin, tune), ns.play(violin, tune, plain=True)
    own = violin.articulation
    assert len(played) - len(plain) == pytest.approx((own.release_seconds - 0.06) * RATE, abs=2)
    assert played[1000:3000].std() < 0.5 * plain[1000:3000].std()
    bent, flat = (pitch_curve(x)[200:480] for x in (played, plain))
    assert bent.std() * 2**0.5 == pytest.approx(own.vibrato_semitones, rel=0.25)
    assert flat.std() < bent.std() / 3
    hz = np.abs(np.fft.rfft(bent - bent.mean(), 2000)).argmax() / 10
    assert hz == pytest.approx(own.vibrato_hz, abs=0.2)


@solo
def test_legato_glides_without_a_dip_or_a_second_voice(tmp_path, neurosynth):
    tune = write_midi(
        tmp_path, [note_on(0, 69), note_on(2, 72), note_off(2.4, 69), note_off(4, 72)]
    )
    for name, flags in (("joined", ["--legato"]), ("apart", [])):
        assert neurosynth("play", "flute_48k", tune, tmp_path / f"{name}.wav", *flags)[0] == 0
    joined, apart = (
        ns.read_audio(tmp_path / f"{x}.wav", sample_rate=RATE) for x in ("joined", "apart")
    )
    pitch = pitch_curve(joined)
    np.testing.assert_allclose(pitch[[190, 215]], [69, 72], atol=0.1)
    assert np.any(np.abs(pitch[200:212] - 70.5) < 1)
    level = librosa.feature.rms(y=joined, frame_length=1024)[0, 60:130]
    assert level.max() < 1.3 * level.min()
    assert apart[53_000:57_000].std() > 1.25 * joined[53_000:57_000].std()


def test_legato_leaves_chords_held_notes_repeats_and_other_channels_alone(tmp_path):
    spans = [(0, 2, 60, 0), (0, 2, 64, 0), (1.9, 3, 65, 0), (4, 8, 48, 0), (5, 6, 67, 0)]
    spans += [(9, 10.1, 60, 0), (10, 11.1, 62, 0), (11, 12.1, 64, 0), (12, 13, 65, 1)]
    events = [
        x for a, b, key, c in spans for x in (note_on(a, key, channel=c), note_off(b, key, c))
    ]
    joined = read_midi(write_midi(tmp_path, sorted(events, key=lambda x: x[0]))).legato().notes
    assert [[note.key, *(x.key for x in note.slurs)] for note in joined] == [
        [60],
        [64],
        [65],
        [48],
        [67],
        [60, 62, 64],
        [65],
    ]


@given(
    st.lists(st.lists(st.floats(0, 1), min_size=1, max_size=4), min_size=1, max_size=3),
    st.integers(0, 5),
)
def test_terms_are_shared_out_for_the_least_error(errors, total):
    errors = [np.array(x) for x in errors]
    counts = modulation.share_out(errors, total)
    allowed = (x for x in np.ndindex(*map(len, errors)) if sum(x) <= total)
    best = min(sum(e[n] for e, n in zip(errors, x, strict=True)) for x in allowed)
    assert sum(counts) <= total
    assert sum(e[n] for e, n in zip(errors, counts, strict=True)) == pytest.approx(best)


def beating_note():
    """Four seconds after a rest, with partials that beat, hiss, and a release."""
    seconds, rng = np.arange(4 * RATE) / RATE, np.random.default_rng(0)
    audio = rng.normal(0, 0.003, len(seconds))
    for k in range(1, 30):
        for detuned, level in ((0, 1), (rng.uniform(0.3, 2), 0.5)):
            audio += level / k**1.5 * np.sin(2 * np.pi * (392 * k + detuned) * seconds + k)
    envelope = np.minimum(seconds / 0.02, 1) * np.exp(
        -0.3 * seconds - 20 * np.maximum(seconds - 3, 0)
    )
    return np.float32(np.pad(0.2 * audio * envelope, (5000, 0))[: 4 * RATE])


@pytest.mark.extra
@notes
def test_a_whole_note_inverts_with_its_treble_in_512_numbers_and_plays_on():
    instrument, note = ns.load("notes_48k"), beating_note()
    code = instrument.encode(note)
    assert sum(value.size for name, value in code.items() if name != "pitch") <= 512
    again = instrument.render(code, seconds=4)
    wanted, found = (soxr.resample(x, RATE, 12_000) for x in (note, again))
    assert snr_db(wanted, found) > max(25, snr_db(wanted, largest_bins(wanted, 512)) + 6)
    assert np.abs(full_band.octave_errors_db(note, again)[1:]).max() < 2

    held = instrument.render(code | {"pitch": 67, "length": 100}, seconds=8)
    assert np.abs(held[4 * RATE :]).max() < np.abs(note).max()
    higher = instrument.render(code | {"pitch": 74, "length": 100}, seconds=2)
    assert np.median(pitch_curve(higher)) == pytest.approx(74, abs=0.05)
    other = instrument.encode(sawtooth(330, seconds=0.5))
    halfway = instrument.render(morph(instrument, code, other, seconds=2))
    assert 0.2 < np.abs(halfway).max() / np.abs(note).max() < 2


@notes
@pytest.mark.filterwarnings("ignore:.*single pitched note")
@pytest.mark.parametrize("samples", [1, 500, 20_000])
@pytest.mark.parametrize("hz", [0, 30, 9000])
def test_odd_sounds_invert_to_finite_sound_that_is_no_louder(samples, hz):
    instrument = ns.load("notes_48k")
    hiss = np.float32(np.random.default_rng(0).uniform(-0.3, 0.3, samples))
    sound = 1e-3 * hiss + tone(hz, rate=RATE, amplitude=0.3)[:samples] if hz else hiss
    assert np.abs(instrument.render(instrument.encode(sound))).max() < 1.5
