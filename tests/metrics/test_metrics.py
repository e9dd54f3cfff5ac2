import importlib.util
import json
import pickle
import sys
import types

import librosa
import numpy as np
import pytest
import scipy.fft
import soxr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import wasserstein_distance

from benchmarks.harness import start_peer
from neurosynth_jax import UserError, metrics, read_audio
from neurosynth_jax.analysis.tracking import crepe_weights
from neurosynth_jax.metrics import speech, suite
from neurosynth_jax.nn.crepe import salience
from neurosynth_jax.nn.torch_file import read_tensors
from tests.helpers import draw, tone, write

NOISES = draw(16_000, 16_000)
REFERENCE = tone(440) + 0.02 * NOISES[0]
ESTIMATE = 0.8 * tone(443) + 0.05 * NOISES[1]


def magnitudes(audio, size):
    return np.abs(
        librosa.stft(audio.astype(float), n_fft=size, window="hamming", pad_mode="reflect")
    )


@given(gain=st.floats(0.01, 0.99))
def test_a_wrong_gain_gives_the_known_snr_and_mse(gain):
    assert metrics.snr_db(tone(440), gain * tone(440)) == pytest.approx(
        -20 * np.log10(1 - gain), abs=1e-3
    )
    assert metrics.mse(tone(440), gain * tone(440)) == pytest.approx((1 - gain) ** 2 / 8, rel=1e-3)


@given(st.floats(0.01, 10), st.floats(0.01, 1))
def test_si_sdr_ignores_the_gain(gain, share):
    estimate = gain * (tone(440) + share * tone(880))
    assert metrics.si_sdr_db(tone(440), estimate) == pytest.approx(-20 * np.log10(share), abs=0.01)


@given(st.floats(0.1, 10), st.sampled_from([1000, 8000, 44_100, 192_000]))
def test_the_mel_distance_of_a_gain_is_that_gain(gain, rate):
    found = metrics.mel_distance_db(NOISES[0], gain * NOISES[0], sample_rate=rate)
    assert found == pytest.approx(abs(20 * np.log10(gain)), abs=0.05)


@pytest.mark.extra
@pytest.mark.parametrize("name", ["zimtohrli", "visqol"])
def test_a_model_of_hearing_notices_a_band_limit(name):
    noise = 0.05 * draw(60_000)[0] * (1 + tone(3, seconds=1.25, rate=48_000))
    narrow = soxr.resample(soxr.resample(noise, 48_000, 16_000), 16_000, 48_000)
    copy, dull, short = (
        metrics.compare(*pair, sample_rate=48_000, names=[name])[name]
        for pair in ((noise, noise), (noise, narrow), (noise[:99], noise[:99]))
    )
    assert copy > 4.7 > 4 > dull and short is None


def test_lsd_matches_librosa_on_audio_of_several_blocks():
    pair = np.tile(REFERENCE, 20), np.tile(ESTIMATE, 20) * np.linspace(0, 1, 320_000)
    a, b = (
        librosa.amplitude_to_db(magnitudes(x, 1024) / (0.54 * 512), amin=1e-4, top_db=None)
        for x in pair
    )
    assert metrics.lsd_db(*pair) == pytest.approx(np.sqrt(((a - b) ** 2).mean(axis=0)).mean())


def test_multi_stft_mse_matches_librosa_and_scores_silence_at_the_mean_square():
    expected = [
        np.mean((magnitudes(REFERENCE, size) - magnitudes(ESTIMATE, size)) ** 2)
        / np.sum(librosa.filters.get_window("hamming", size) ** 2)
        for size in (400, 800, 1600, 3200)
    ]
    assert metrics.multi_stft_mse(REFERENCE, ESTIMATE) == pytest.approx(np.mean(expected))
    assert metrics.multi_stft_mse(REFERENCE, 0 * REFERENCE) == pytest.approx(0.125, rel=0.02)


@pytest.mark.parametrize("samples", [1, 160, 16_000])
def test_every_metric_is_finite_on_silence_and_short_clips(samples):
    for reference in (np.zeros(samples), np.ones(samples)):
        for estimate in (np.zeros(samples), np.ones(samples)):
            scores = metrics.compare(reference, estimate, sample_rate=16_000, names=suite.CORE)
            assert np.isfinite(list(scores.values())).all()


@pytest.mark.parametrize("estimate", [ESTIMATE[:-1], ESTIMATE[None]])
def test_a_mismatched_pair_is_refused(estimate):
    with pytest.raises(UserError, match="reference and estimate have"):
        metrics.compare(REFERENCE, estimate, sample_rate=16_000)


def core(reference=REFERENCE, estimate=ESTIMATE):
    return metrics.compare(reference, estimate, sample_rate=16_000, names=suite.CORE)


def spectral_family(a, b, frequencies):
    """For [bins, frames] magnitudes."""
    moves = [
        wasserstein_distance(frequencies, frequencies, x, y) for x, y in zip(a.T, b.T, strict=True)
    ]
    return {
        "mse": np.mean((a - b) ** 2),
        "wasserstein_hz": np.mean(moves),
        "excess": (b - a)[b > a].sum() / a.size,
        "deficit": (a - b)[a > b].sum() / a.size,
    }


def test_the_dft_family_matches_scipy():
    a, b = (
        scipy.fft.rfft(x.astype(float))[:, None] / np.sqrt(16_000) for x in (REFERENCE, ESTIMATE)
    )
    expected = spectral_family(np.abs(a), np.abs(b), np.arange(8001))
    expected["phase_mse"] = np.mean(np.angle(a / b) ** 2)
    assert {name: core()[f"dft_{name}"] for name in expected} == pytest.approx(expected)


def test_the_multi_stft_family_matches_librosa_and_scipy():
    families = []
    for size in (400, 800, 1600, 3200):
        norm = np.linalg.norm(librosa.filters.get_window("hamming", size))
        a, b = (magnitudes(x, size) / norm for x in (REFERENCE, ESTIMATE))
        families.append(spectral_family(a, b, librosa.fft_frequencies(sr=16_000, n_fft=size)))
    scores = core()
    for name in families[0]:
        assert scores[f"multi_stft_{name}"] == pytest.approx(np.mean([f[name] for f in families]))


@given(hz=st.integers(100, 7000))
def test_a_missing_tone_has_the_known_derivative_mse(hz):
    scores = core(tone(hz), np.zeros(16_000))
    slope_power = 0.125 * (2 * np.sin(np.pi * hz / 16_000)) ** 2
    assert scores["derivative_mse"] == pytest.approx(slope_power, rel=1e-3)
    assert scores["mse_plus_derivative"] == pytest.approx(0.125 + slope_power, rel=1e-3)


def test_segmental_snr_weighs_quiet_and_loud_parts_alike():
    loud = tone(440, seconds=20)
    reference, estimate = np.hstack([loud, loud / 100]), np.hstack([0.9 * loud, 0 * loud])
    assert core(reference, estimate)["segmental_snr_db"] == pytest.approx((20 + 0) / 2, abs=0.05)
    assert core(loud, loud)["segmental_snr_db"] == 35


def test_channels_are_scored_apart_and_their_energies_pooled():
    stereo = np.stack([REFERENCE, 0.1 * REFERENCE], axis=1)
    estimate = np.stack([ESTIMATE, 0 * REFERENCE], axis=1)
    scores, (left, right) = core(stereo, estimate), map(core, stereo.T, estimate.T)
    pooled = 10 * np.log10(np.sum(stereo**2) / np.sum((stereo - estimate) ** 2))
    assert scores.pop("snr_db") == pytest.approx(pooled, abs=1e-4)
    del scores["si_sdr_db"]  # Its channels share a gain.
    assert scores == pytest.approx({name: (left[name] + right[name]) / 2 for name in scores})
    assert metrics.lsd_db(stereo, estimate) == scores["lsd_db"]
    with pytest.raises(UserError, match="samples, channels"):
        metrics.snr_db(stereo.T, estimate.T)


@pytest.fixture
def evaluated(neurosynth, tmp_path):
    """The scores of the command, given two sounds and their rates."""

    def call(reference, estimate, *options, rates=(48_000, 48_000)):
        sides = zip("ab", (reference, estimate), rates, strict=True)
        paths = [write(tmp_path / f"{k}.wav", x, rate, subtype="FLOAT") for k, x, rate in sides]
        status, out, err = neurosynth("evaluate", *paths, "--metrics=snr_db,mse", *options)
        return err if status else json.loads(out) if "--json" in options else out

    return call


def test_evaluate_scores_at_the_reference_s_rate(evaluated):
    noise = 0.1 * draw(48_000)[0]
    dull = np.fft.irfft(np.fft.rfft(noise)[:8000], 48_000)  # It keeps a third of the energy.
    scores = evaluated(noise, dull, "--json")
    assert scores["snr_db"] == pytest.approx(1.76, abs=0.1) and scores["sample_rate"] == 48_000
    scores = evaluated(noise, soxr.resample(dull, 48_000, 24_000), "--json", rates=(48_000, 24_000))
    assert scores["snr_db"] == pytest.approx(1.76, abs=0.1)
    assert evaluated(noise, dull, "--json", "--sample-rate=16000")["snr_db"] > 40


def test_evaluate_keeps_the_channels(evaluated):
    stereo = 0.1 * np.stack(NOISES, axis=1)
    mix = stereo.mean(axis=1)
    for *pair, snr_db in ((stereo, stereo[:, ::-1], -3), (stereo, mix, 3), (mix, stereo, 0)):
        assert evaluated(*pair, "--json")["snr_db"] == pytest.approx(snr_db, abs=0.1)
    assert "2 and 4 channels" in evaluated(stereo, np.tile(stereo, 2))


@pytest.mark.filterwarnings("always::neurosynth_jax.AudioWarning")
def test_evaluate_hears_what_an_estimate_adds_at_its_end(evaluated):
    scores = evaluated(REFERENCE, np.tile(REFERENCE, 2), "--json")
    assert scores["snr_db"] == pytest.approx(0, abs=1e-3)
    scores = evaluated(REFERENCE, np.pad(ESTIMATE, (0, 9000)), "--json")
    assert scores["mse"] == pytest.approx(metrics.mse(REFERENCE, ESTIMATE), rel=1e-4)


def test_a_metric_of_one_rate_says_so(evaluated, monkeypatch):
    monkeypatch.setitem(sys.modules, "cdpam", None)
    monkeypatch.setitem(sys.modules, "pesq", None)
    given = REFERENCE, ESTIMATE, "--metrics=snr_db,cdpam,pesq"
    assert evaluated(*given, "--json")["fixed_rates"] == {"cdpam": 22_050, "pesq": 16_000}
    assert "PESQ at 16000 Hz" in evaluated(*given)


def test_pesq_does_not_pass_over_a_part_that_the_estimate_left_silent(monkeypatch):
    def pesq(rate, reference, estimate, mode):
        if not (reference.any() and estimate.any()):
            raise ValueError
        return 4.5

    monkeypatch.setitem(sys.modules, "pesq", types.SimpleNamespace(pesq=pesq, PesqError=ValueError))
    monkeypatch.setattr(speech, "_PESQ_SECONDS", 0.5)
    half = REFERENCE * (np.arange(16_000) < 8000)
    assert speech.composites(half, half, sample_rate=16_000)["pesq"] == 4.5
    assert speech.composites(REFERENCE, half, sample_rate=16_000)["pesq"] is None


def test_without_the_extra_its_columns_say_how_to_get_it(neurosynth, tones, monkeypatch):
    for package in ("cdpam", "pesq", "zimtohrli", "visqol"):
        monkeypatch.setitem(sys.modules, package, None)
    status, out, _ = neurosynth("evaluate", tones, tones)
    assert status == 0 and out.count("needs the metrics extra") == 7
    assert out.endswith('-m pip install "neurosynth-jax[metrics]"\n')
    assert len(out.splitlines()) == 26


def test_a_checkpoint_that_names_code_is_refused(tmp_path):
    (tmp_path / "a.pth").write_bytes(pickle.dumps(print))
    with pytest.raises(pickle.UnpicklingError, match="print is not plain data"):
        read_tensors(tmp_path / "a.pth", "state")


@pytest.fixture(scope="module")
def peer():
    requirements = ["torch==2.13.0", "cdpam==0.0.6", "librosa", "resampy", "pesq", "pysepm-evo"]
    with start_peer("tests/peers/perceptual", requirements) as call:
        yield call


@pytest.mark.extra
def test_cdpam_agrees_with_its_package(peer, recordings, tmp_path):
    voice = read_audio(recordings / "voice/singing-female.flac", sample_rate=22_050)[:70_001]
    note = read_audio(min((recordings / "nsynth/train").iterdir()), sample_rate=22_050)[:11_111]
    hiss = 0.01 * draw(len(voice))[0]
    pairs = [
        (voice, voice + hiss),
        (note, 0 * note),
        (note, voice[-len(note) :]),
    ]  # Of 2 chunks, and 1.
    np.savez(tmp_path / "pairs.npz", *map(np.stack, pairs))
    ours = [metrics.compare(*pair, sample_rate=22_050, names=["cdpam"])["cdpam"] for pair in pairs]
    assert ours == pytest.approx(peer("distances", path=str(tmp_path / "pairs.npz")), rel=1e-3)


@pytest.mark.extra
def test_the_speech_measures_agree_with_pysepm(peer, recordings, tmp_path):
    voice = read_audio(recordings / "voice/speech-male.flac", sample_rate=16_000).astype(float)
    floor, hiss = draw(len(voice), len(voice))
    voice += 1e-3 * floor
    pairs = [
        (voice, voice + 0.01 * hiss),
        (voice, voice + np.roll(voice, 900) / 2),
    ]
    np.savez(tmp_path / "pairs.npz", *map(np.stack, pairs))
    for pair, p in zip(pairs, peer("speech", path=str(tmp_path / "pairs.npz")), strict=True):
        expected = {
            "segmental_snr_db": p["segmental"],
            "pesq": p["pesq"],
            "csig": 3.093 - 1.029 * p["llr"] + 0.603 * p["pesq"] - 0.009 * p["wss"],
            "cbak": 1.634 + 0.478 * p["pesq"] - 0.007 * p["wss"] + 0.063 * p["segmental"],
            "covl": 1.594 + 0.805 * p["pesq"] - 0.512 * p["llr"] - 0.007 * p["wss"],
        }
        assert metrics.compare(*pair, sample_rate=16_000, names=expected) == pytest.approx(
            expected, abs=2e-3
        )


@pytest.mark.extra
def test_pesq_is_undefined_for_silence_and_short_clips_and_cdpam_is_not():
    for reference, estimate in (
        (REFERENCE, 0 * ESTIMATE),
        (0 * REFERENCE, ESTIMATE),
        (REFERENCE[:9], ESTIMATE[:9]),
    ):
        scores = metrics.compare(reference, estimate, sample_rate=16_000)
        assert scores["pesq"] is None and scores["covl"] is None and scores["cdpam"] > 0


@pytest.mark.extra
def test_crepe_matches_torchcrepe(peer, tmp_path):
    noise = np.random.default_rng(0).normal(size=(3, 1024))
    windows = np.float32(0.1 * noise + np.sin(np.outer([0.05, 0.2, 0.4], np.arange(1024))))
    np.save(tmp_path / "a.npy", windows)
    package = importlib.util.find_spec("torchcrepe").submodule_search_locations[0]
    theirs = peer("crepe", package=package, path=str(tmp_path / "a.npy"))
    np.testing.assert_allclose(salience(crepe_weights("tiny"), windows), theirs, atol=1e-4)
