"""The filter bank, the descriptors and the convolutions under Fader-RAVE."""

import functools

import jax
import jax.numpy as jnp
import librosa
import numpy as np
import pytest
import scipy.signal
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import neurosynth_jax as ns
from neurosynth_jax import dsp
from neurosynth_jax.dsp import descriptors, fourier, pqmf
from neurosynth_jax.dsp.mel import mel_filters
from neurosynth_jax.losses.spectral import rave_distance
from neurosynth_jax.nn import _correlation
from neurosynth_jax.nn.temporal import ConvTranspose
from neurosynth_jax.nn.weight_norm import with_gains, without_gains
from tests.helpers import assert_trees_close, snr_db, tone, write


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def describe(audio, rate=16_000, window=2048, hop=512):
    frames = fourier.frame(audio, size=window, hop=hop)
    return descriptors.describe(frames, sample_rate=rate)


@settings(max_examples=10)
@given(st.sampled_from([4, 8, 16]), st.integers(0, 99), st.floats(10, 7990))
def test_the_filter_bank_gives_noise_and_tones_back(bands, seed, hz):
    audio = np.stack([normal(4096, seed=seed), tone(hz, seconds=0.256)])
    again = dsp.pqmf_synthesis(dsp.pqmf_analysis(audio, bands=bands))
    assert min(snr_db(a[500:-500], b[500:-500]) for a, b in zip(audio, again, strict=True)) > 55


def test_the_prototype_is_kaiser_s_and_each_band_holds_its_part_upright():
    expected = scipy.signal.firwin(189, 0.2149 / np.pi, window=("kaiser", 10.06), scale=False)
    np.testing.assert_allclose(pqmf.prototype(8), expected, atol=1e-4)
    for band in (2, 5):
        found = np.asarray(dsp.pqmf_analysis(tone(1000 * band + 400)[None], bands=8))[0]
        assert found.std(axis=0).argmax() == band
        assert np.abs(np.fft.rfft(found[:, band])).argmax() == 400


@pytest.mark.parametrize("rate", [16_000, 48_000])
def test_loudness_centroid_and_bandwidth_are_librosa_s(rate):
    audio = scipy.signal.lfilter([1], [1, -0.9], normal(8192)) * np.geomspace(0.1, 1e-4, 8192)
    found, options = describe(np.float32(audio), rate), {"y": audio, "center": False}
    expected = {
        "loudness": 20 * np.log10(librosa.feature.rms(**options)),
        "centroid": librosa.feature.spectral_centroid(sr=rate, **options),
        "bandwidth": librosa.feature.spectral_bandwidth(sr=rate, **options),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values[0], rtol=1e-3)


def test_higher_tones_are_sharper_and_boom_less():
    found = [describe(tone(hz, seconds=0.512, amplitude=0.1)) for hz in (100, 400, 1600, 6400)]
    sharpness, boominess = ([float(x[n][0]) for x in found] for n in ("sharpness", "boominess"))
    assert sharpness == sorted(sharpness) and boominess[0] > max(boominess[1:]) + 10


def test_a_sweep_s_loudness_is_flat_and_6_db_lower_at_half_the_amplitude():
    sweep = np.float32(scipy.signal.chirp(np.arange(8192) / 16_000, 100, 0.512, 4000))
    whole, half = (describe(gain * sweep)["loudness"] for gain in (1, 0.5))
    np.testing.assert_allclose(whole, -3.01, atol=0.05)
    np.testing.assert_allclose(whole - half, 6.02, atol=0.01)


def test_silence_and_a_gap_have_finite_descriptors_losses_and_gradients():
    def total(audio):
        distance = rave_distance(audio[None], jnp.zeros((1, len(audio))), sizes=(128,))
        return distance + sum(x.sum() for x in describe(audio).values())

    gap = np.concatenate([tone(300, seconds=0.128), np.zeros(4096), tone(300, seconds=0.128)])
    for audio in (np.float32(gap), np.zeros(8192, np.float32)):
        value, gradient = jax.jit(jax.value_and_grad(total))(audio)
        assert np.isfinite(value) and np.isfinite(gradient).all()
        assert describe(audio)["loudness"][6] == pytest.approx(-120)


@pytest.mark.extra
@pytest.mark.slow
def test_sharpness_and_boominess_rank_real_clips_as_timbral_models_does(recordings, tmp_path):
    from benchmarks.harness import start_peer

    requirements = (
        "librosa",
        "pyloudnorm",
        "six",
        "scikit-learn",
        "--no-deps timbral_models==0.4.0",
    )
    folders = [*(recordings / "percussion").iterdir(), *(recordings / "footsteps").iterdir()]
    rows, prepared = [], str(tmp_path / "heard.npz")
    with start_peer("tests/peers/timbral", requirements) as peer:
        for path in (max(sorted(folder.iterdir()), key=lambda p: p.name) for folder in folders):
            # The package's own resampling no longer runs.
            copy = write(
                tmp_path / "clip.wav",
                ns.read_audio(path, sample_rate=48_000),
                48_000,
                subtype="FLOAT",
            )
            theirs = peer("rate", path=str(copy), prepared=prepared)
            audio, rate = np.load(prepared).values()
            audio = np.pad(np.float32(audio), (2048, 2**18))[: 2**18]
            found = describe(audio, int(rate), 4096, 1024)
            power = 10 ** (np.asarray(found["loudness"]) / 10)
            rows.append([(np.average(found[n], weights=power), theirs[n]) for n in theirs])
    ranks = [scipy.stats.spearmanr(pairs)[0] for pairs in np.swapaxes(rows, 0, 1)]
    print(f"Spearman over {len(rows)} clips: {ranks}")
    assert min(ranks) >= 0.9


@pytest.mark.parametrize(("bands", "size", "rate"), [(64, 1024, 16_000), (128, 2048, 48_000)])
def test_the_mel_filters_are_librosa_s(bands, size, rate):
    expected = librosa.filters.mel(sr=rate, n_fft=size, n_mels=bands).T
    found = mel_filters(bands=bands, size=size, sample_rate=rate)
    np.testing.assert_allclose(found, expected, atol=1e-7)


def test_rave_s_distance_follows_its_definition():
    target, estimate, expected = normal(2, 2048), 0.3 * normal(2, 2048, seed=1), 0
    for size in (512, 128):
        x, y = (np.abs(librosa.stft(a, n_fft=size)) / size**0.5 for a in (target, estimate))
        expected += np.linalg.norm(x - y) / np.linalg.norm(x) + np.abs(np.log(x / y)).mean()
    distance = jax.jit(functools.partial(rave_distance, sizes=(512, 128)))
    assert distance(estimate, target) == pytest.approx(expected, rel=1e-4)


@settings(max_examples=8)
@given(
    st.sampled_from([1, 3, 9, 41]),
    st.sampled_from([1, 2, 4]),
    st.sampled_from([1, 2, 4]),
    st.integers(0, 40),
)
def test_products_equal_the_plain_convolution_with_their_gradients(size, stride, groups, more):
    given = normal(2, size + more, 2 * groups), normal(size, 2, 3 * groups, seed=1)

    @functools.partial(jax.jit, static_argnums=0)
    def answers(function):
        y, backwards = jax.vjp(functools.partial(function, stride=stride), *given)
        return y, backwards(normal(*y.shape, seed=2))

    expected = answers(_correlation.correlate_plainly)
    assert_trees_close(answers(_correlation.correlate_by_products), expected, tolerance=1e-5)


@pytest.mark.parametrize(
    ("size", "stride", "causal"), [(8, 4, False), (16, 5, False), (4, 2, True)]
)
def test_a_transposed_convolution_is_upsampling_and_filtering(size, stride, causal):
    x, kernel = normal(1, 7, 2), normal(size, 2, 1, seed=1)
    layer = ConvTranspose(1, size, stride, use_bias=False, causal=causal)
    full = sum(scipy.signal.upfirdn(kernel[:, i, 0], x[0, :, i], stride) for i in range(2))
    expected = full[0 if causal else (size - stride) // 2 :][: 7 * stride]
    found = layer.apply({"params": {"kernel": kernel}}, x)[0, :, 0]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_with_weight_normalisation_only_the_gain_sets_a_kernel_s_size():
    kernel = normal(3, 2, 4)
    layer = with_gains({"a": {"kernel": kernel}})["a"]
    changed = {"a": {"kernel": 5 * layer["kernel"], "gain": 2 * layer["gain"]}}
    assert_trees_close(without_gains(changed), {"a": {"kernel": 2 * kernel}}, tolerance=1e-6)
