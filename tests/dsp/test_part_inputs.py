"""What every public part makes of other number types, and of arguments that would lose sound."""

import functools

import jax
import jax.numpy as jnp
import librosa
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import signal

from neurosynth_jax import UserError, dsp, losses, metrics, nn
from neurosynth_jax.precision import _HOME
from tests.dsp.test_parts import CASES, F0_HZ, FFT, KEY, LEVELS, NOISE, OTHER, PUBLIC, RATE, normal
from tests.helpers import tone

FLOATS = (jnp.float16, jnp.bfloat16, np.float64)
# These take controls, latents, times or scores, for which whole numbers are fine.
TAKE_NO_SIGNAL = {
    "harmonic_synth", "harmonic_synth_step", "oscillator_bank", "oscillator_bank_step",
    "filtered_noise", "mulaw_decode", "hz_to_midi", "midi_to_hz", "gain_to_db", "db_to_gain",
    "SineLayer", "MappingNetwork", "FilmSiren", "MultiplicativeFilterNetwork", "ConvDecoder",
    "hinge_discriminator", "hinge_generator",
}  # fmt: skip
SIGNALS = {
    "filtered_noise_step": [1],
    "Film": [0],
    "SpectrogramCritic": [0],
    "ProjectionCritic": [0],
}
CALLS = {name: (case.ours, case.inputs) for name, case in CASES.items()} | {
    "istft": (functools.partial(dsp.istft, **FFT, length=300), (normal(11, 65),)),
    "griffin_lim": (functools.partial(dsp.griffin_lim, **FFT), (abs(normal(11, 65)),)),
}


def traced(call, inputs):
    return jax.tree.leaves(jax.eval_shape(lambda *x: call(*x), *inputs))


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith("_init")])
def test_a_part_computes_any_float_in_float32_and_refuses_integer_audio(name):
    call, inputs = CALLS[name]
    expected = [x.dtype for x in traced(call, inputs)]
    for dtype in FLOATS:
        with _HOME.enable_x64(dtype is np.float64):
            assert [x.dtype for x in traced(call, [x.astype(dtype) for x in inputs])] == expected
    if name in TAKE_NO_SIGNAL:
        assert [x.dtype for x in traced(call, [x.astype(np.int16) for x in inputs])] == expected
        return
    for index in SIGNALS.get(name, range(len(inputs))):
        with pytest.raises(UserError, match="has type int16"):
            traced(call, [x.astype(np.int16) if i == index else x for i, x in enumerate(inputs)])


@pytest.mark.parametrize("dtype", FLOATS)
def test_numpy_audio_of_any_float_has_its_true_level(dtype):
    quiet = np.full(4000, 2.0**-14, dtype)  # Its square is 0 in float16.
    assert dsp.loudness_db(quiet, sample_rate=RATE, hop=80)[25] == pytest.approx(-84.288, abs=1e-3)
    assert float(dsp.midi_to_hz(np.array(70, dtype))) == pytest.approx(466.164, abs=1e-3)


@pytest.mark.parametrize("name", metrics.__all__)
def test_a_metric_takes_any_float_and_refuses_integer_audio(name):
    options = {"sample_rate": RATE, "names": metrics.suite.CORE} if name == "compare" else {}
    options |= {"sample_rate": RATE} if name == "mel_distance_db" else {}
    measure = functools.partial(getattr(metrics, name), **options)
    for dtype in FLOATS[:2]:
        pair = [x.astype(dtype) for x in (NOISE, OTHER)]
        expected = pytest.approx(measure(*(x.astype(float) for x in pair)), rel=1e-5)
        assert measure(*pair) == expected and measure(*map(jax.device_put, pair)) == expected
    with pytest.raises(UserError, match="estimate has type int16"):
        measure(NOISE, OTHER.astype(np.int16))


@settings(max_examples=6)
@example(512, 320 / 512, 15_999)
@example(1024, 0.5, 15_871)
@example(255, 0.9, 3)
@given(st.integers(16, 300), st.floats(0.2, 0.95), st.integers(1, 2000))
def test_the_inverse_stft_gives_the_whole_sound(size, share, samples):
    audio, sizes = normal(samples), {"size": size, "hop": int(share * size)}

    @jax.jit
    def there_and_back(audio):
        spectrum = dsp.stft(audio, **sizes)
        return spectrum, dsp.istft(spectrum, **sizes, length=samples)

    spectrum, again = there_and_back(audio)
    np.testing.assert_allclose(again, audio, atol=5e-4)
    padded = np.pad(audio, (size // 2, 2 * size))
    theirs = librosa.stft(padded, n_fft=size, hop_length=sizes["hop"], center=False).T
    np.testing.assert_allclose(spectrum, theirs[: len(spectrum)], atol=1e-4)


def test_the_stft_has_librosa_s_frames_wherever_they_hold_the_sound():
    for samples in (1, 511, 512, 700, 1000):
        stft = functools.partial(dsp.stft, size=1024, hop=512 if samples != 511 else 256)
        assert traced(stft, [normal(samples)])[0].shape[0] == 1 + samples // stft.keywords["hop"]


def test_a_click_at_the_very_end_reaches_the_mel_spectrogram():
    click = np.float32(np.arange(959) == 958)
    mel = functools.partial(dsp.mel_spectrogram, sample_rate=RATE, size=512, hop=320, bands=8)
    assert np.max(jax.jit(mel)(click)) > 0.01


@pytest.mark.parametrize(
    ("size", "hop", "length"), [(1024, 512, 15_871), (256, 64, 2170), (256, 224, 2000)]
)
def test_no_inverse_has_a_spike(size, hop, length):
    audio = tone(440, amplitude=0.46)[: min(length, 15_871 if hop == 512 else 2000)]
    spectrum = librosa.stft(audio, n_fft=size, hop_length=hop).T
    sizes = {"size": size, "hop": hop, "length": length}
    notched = spectrum * (np.arange(size // 2 + 1) % 4 > 0)[None]
    assert np.abs(jax.jit(lambda x: dsp.griffin_lim(x, **sizes))(abs(spectrum))).max() < 2 * 0.46
    assert np.abs(jax.jit(lambda x: dsp.istft(x, **sizes))(notched)).max() < 2 * 0.46


def test_a_window_may_be_traced_and_learned():
    def there_and_back(window):
        sizes = {"size": 128, "hop": 64, "window": window}
        spectrum = dsp.stft(NOISE[:500], **sizes)
        return abs(spectrum).sum(), (spectrum, dsp.istft(spectrum, **sizes, length=500))

    slope, (spectrum, again) = jax.jit(jax.grad(there_and_back, has_aux=True))(np.hanning(128))
    theirs = librosa.stft(NOISE[:500], n_fft=128, hop_length=64, window=np.hanning(128)).T
    np.testing.assert_allclose(spectrum, theirs, atol=1e-4)
    np.testing.assert_allclose(again, NOISE[:500], atol=1e-5)
    # The sum grows in proportion to the window, so Euler's theorem gives its slope.
    assert np.dot(slope, np.hanning(128)) == pytest.approx(abs(theirs).sum(), rel=1e-4)


def test_rave_s_distance_hears_the_end_at_a_size_that_is_no_multiple_of_four():
    muted = NOISE * (np.arange(512) < 500)
    assert jax.jit(lambda x: losses.rave_distance(x, NOISE, sizes=(30,)))(muted) > 0.05


def test_the_discriminator_takes_any_length():
    scales = jax.eval_shape(nn.MultiScaleDiscriminator(1).init_with_output, KEY, NOISE[:101])[0]
    assert [len(layers[0]) for layers in scales] == [101, 51, 26]


GAPS, RATED = {"size": 64, "hop": 65}, {"sample_rate": RATE}
SHORT_WINDOW = np.pad(signal.get_window("hann", 32), 16)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dsp.stft(NOISE, **GAPS), "hop is 65"),
        (lambda: dsp.stft(NOISE, size=64, hop=64), "hop is 64"),
        (lambda: dsp.stft(NOISE, size=64, hop=40, window=SHORT_WINDOW), "hop is 40"),
        (lambda: dsp.stft(NOISE, **FFT, window=np.zeros(128)), "window"),
        (lambda: dsp.stft(NOISE, **GAPS, window=jnp.ones(64)), "hop is 65"),
        (lambda: dsp.istft(normal(9, 33), **GAPS, length=99), "hop is 65"),
        (lambda: dsp.istft(normal(9, 65), **FFT, length=-5), "length is -5"),
        (lambda: dsp.griffin_lim(normal(9, 33), **GAPS), "hop is 65"),
        (lambda: dsp.mel_spectrogram(NOISE, **RATED, **GAPS, bands=4), "hop is 65"),
        (lambda: dsp.mel_spectrogram(NOISE, **RATED, **FFT, bands=128), "bands is 128"),
        (lambda: dsp.mel_spectrogram(NOISE, **RATED, **FFT, bands=0), "bands is 0"),
        (lambda: dsp.spectral_centroid(NOISE, **RATED, **GAPS), "hop is 65"),
        (lambda: dsp.sharpness(NOISE, sample_rate=0, **FFT), "sample_rate is 0"),
        (lambda: dsp.yin(NOISE, **RATED, hop=600), "hop is 600"),
        (lambda: dsp.loudness_db(NOISE, **RATED, hop=0), "hop is 0"),
        (lambda: dsp.reverb(NOISE, NOISE[:0]), "response is empty"),
        (lambda: dsp.harmonic_synth(F0_HZ, LEVELS[:, :0], **RATED, hop=8), "amplitudes is empty"),
        (lambda: dsp.harmonic_synth(F0_HZ, LEVELS, **RATED, hop=0), "hop is 0"),
        (lambda: dsp.filtered_noise(KEY, LEVELS, hop=0), "hop is 0"),
        (lambda: dsp.pqmf_synthesis(normal(8, 1)), "bands is 1"),
        (lambda: losses.multi_scale_spectral(NOISE, OTHER, sizes=()), r"sizes is \(\)"),
        (lambda: losses.rave_distance(NOISE, OTHER, sizes=(2,)), r"sizes is \(2,\)"),
        (lambda: losses.waveform_error(NOISE[:0], OTHER[:0]), "is empty"),
        (lambda: losses.feature_matching([], []), "0 and 0 layers"),
        (lambda: nn.LatentDiscriminator(1, width=2).init(KEY, LEVELS), "width is 2"),
        (lambda: nn.MultiScaleDiscriminator(scales=0).init(KEY, NOISE), "scales is 0"),
    ],
)
def test_arguments_that_would_lose_sound_or_give_nothing_are_refused(call, cause):
    with pytest.raises(UserError, match=cause):
        jax.eval_shape(call)
