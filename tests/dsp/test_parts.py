"""Every public part: under jit, vmap and grad, against a reference, and its example."""

import doctest
import functools
from typing import Any, NamedTuple

import flax.linen
import jax
import jax.numpy as jnp
import librosa
import numpy as np
import optax
import pytest
from scipy import signal, special

import neurosynth_jax as ns
from neurosynth_jax import dsp, losses, nn
from neurosynth_jax.export.conversion import to_onnx
from neurosynth_jax.nn.initializers import Linear, draw_weights, torch_uniform
from tests import references as ref

RATE, KEY = 8000, jax.random.key(0)
FFT = {"size": 128, "hop": 32}
LIBROSA = {"n_fft": 128, "hop_length": 32}
SYNTH = {"sample_rate": RATE, "hop": 16}
PUBLIC = {name: getattr(home, name) for home in (dsp, nn, losses) for name in home.__all__}


def normal(*shape, scale=1.0):
    return np.float32(scale * np.random.default_rng([*shape]).standard_normal(shape))


NOISE, OTHER = normal(512, scale=0.3), normal(513, scale=0.3)[1:]
TONE = np.float32(np.sin(2 * np.pi * 310 * np.arange(1600) / RATE))
F0_HZ, LEVELS = np.linspace(200, 700, 9, dtype=np.float32), abs(normal(9, 7))
PARTIALS_HZ = np.outer(F0_HZ, np.arange(1, 8, dtype=np.float32))
WHITE = np.asarray(jax.random.uniform(KEY, (9, 16), minval=-1, maxval=1))
TIME = np.linspace(-1, 1, 1100, dtype=np.float32)[:, None]  # More than one chunk.


class Case(NamedTuple):
    """`ours` and `theirs` take the `inputs`, and agree within `tolerance` of the largest value."""

    ours: Any
    theirs: Any
    inputs: tuple
    tolerance: float = 1e-4


def module(network, reference, *inputs, tolerance=1e-4):
    """With weights at random, so that no zero bias hides a mistake."""

    @functools.cache
    def variables():
        shapes = jax.eval_shape(network.init, KEY, *inputs)
        rng = np.random.default_rng(0)
        drawn = jax.tree.map(lambda x: np.float32(rng.normal(0, 0.3, x.shape)), shapes)
        return {k: jax.tree.map(abs, x) if k == "batch_stats" else x for k, x in drawn.items()}

    def theirs(*inputs):
        stats = [variables()["batch_stats"]] if "batch_stats" in variables() else []
        return reference(variables()["params"], *stats, *inputs)

    return Case(lambda *inputs: network.apply(variables(), *inputs), theirs, inputs, tolerance)


def descriptor(part, reference, tolerance=1e-3):
    ours = functools.partial(part, sample_rate=RATE, **FFT)
    return Case(ours, lambda x: reference(y=x, sr=RATE, **LIBROSA)[0], (NOISE,), tolerance)


def rises_with(part, brightness):
    """No package gives these frame by frame. test_descriptors compares whole clips with one."""
    low, high = (np.sin(2 * np.pi * hz * np.arange(512) / RATE) / 4 for hz in (125, 3000))

    def ours(pair):
        dull, bright = (part(x, sample_rate=RATE, **FFT).mean() for x in pair)
        return (bright - dull) / (1e-3 + abs(bright - dull))

    return Case(ours, lambda _: brightness, (np.float32([low, high]),), 1e-3)


def convergence(magnitudes):
    audio = dsp.griffin_lim(magnitudes, **FFT, iterations=100)
    return jnp.sqrt(dsp.stft(audio, **FFT).real ** 2 + dsp.stft(audio, **FFT).imag ** 2 + 1e-12)


SIREN = {"width": 6, "layers": 3, "first_omega": 20.0, "hidden_omega": 2.0, "mapping_width": 5}
CASES = {
    "harmonic_synth": Case(
        functools.partial(dsp.harmonic_synth, **SYNTH),
        lambda _, levels: ref.sines(PARTIALS_HZ, levels, **SYNTH),
        (F0_HZ, LEVELS),
    ),
    "oscillator_bank": Case(
        functools.partial(dsp.oscillator_bank, **SYNTH),
        functools.partial(ref.sines, **SYNTH),
        (PARTIALS_HZ, LEVELS),
    ),
    "harmonic_synth_step": Case(
        lambda *x: dsp.harmonic_synth_step(dsp.harmonic_synth_init(7), *x, **SYNTH)[1],
        lambda _, levels: ref.sines_from_silence(PARTIALS_HZ, levels, **SYNTH),
        (F0_HZ, LEVELS),
    ),
    "oscillator_bank_step": Case(
        lambda *x: dsp.oscillator_bank_step(dsp.oscillator_bank_init(7), *x, **SYNTH)[1],
        functools.partial(ref.sines_from_silence, **SYNTH),
        (PARTIALS_HZ, LEVELS),
    ),
    "filtered_noise": Case(
        lambda gains: dsp.filtered_noise(KEY, gains, hop=16),
        lambda gains: ref.filtered(gains, WHITE)[6:][: WHITE.size],
        (LEVELS,),
    ),
    "filtered_noise_step": Case(
        lambda *x: dsp.filtered_noise_step(dsp.filtered_noise_init(bands=7, hop=16), *x)[1],
        lambda gains, white: ref.filtered(gains, white)[: WHITE.size],
        (LEVELS, WHITE),
    ),
    "reverb": Case(dsp.reverb, lambda x, h: signal.lfilter(h, 1, x), (NOISE, OTHER[:99])),
    "stft": Case(
        functools.partial(dsp.stft, **FFT), lambda x: librosa.stft(x, **LIBROSA).T, (NOISE,)
    ),
    "istft": Case(
        lambda parts: dsp.istft(parts[0] + 1j * parts[1], **FFT, length=300),
        lambda parts: librosa.istft((parts[0] + 1j * parts[1]).T, **LIBROSA, length=300),
        (normal(2, 11, 65),),
    ),
    "mel_spectrogram": Case(
        functools.partial(dsp.mel_spectrogram, sample_rate=RATE, bands=12, **FFT),
        lambda x: librosa.feature.melspectrogram(y=x, sr=RATE, n_mels=12, **LIBROSA).T,
        (NOISE,),
    ),
    "griffin_lim": Case(
        convergence,
        lambda magnitudes: magnitudes,
        (abs(librosa.stft(TONE[:256] * np.hanning(256).astype("f"), **LIBROSA)).T,),
        0.05,
    ),
    "pqmf_analysis": Case(functools.partial(dsp.pqmf_analysis, bands=4), ref.pqmf, (NOISE,)),
    "pqmf_synthesis": Case(
        lambda bands: dsp.pqmf_synthesis(bands)[100:-100],
        lambda _: NOISE[100:-100],
        (np.float32(ref.pqmf(NOISE)),),
        2e-3,
    ),
    "mulaw_encode": Case(
        dsp.mulaw_encode,
        lambda x: np.round(127.5 * (librosa.mu_compress(x, quantize=False) + 1)),
        (NOISE[:50].clip(-1, 1),),
    ),
    "mulaw_decode": Case(
        dsp.mulaw_decode,
        lambda codes: librosa.mu_expand(codes / 127.5 - 1, quantize=False),
        (np.arange(256, dtype=np.float32),),
    ),
    "loudness_db": Case(
        functools.partial(dsp.loudness_db, sample_rate=RATE, hop=16),
        lambda x: 10 * np.log10(np.convolve(x**2, np.hanning(513) / 256, "same")[::16]),
        (TONE,),
        0.01,
    ),
    "yin": Case(
        lambda x: dsp.yin(x, sample_rate=RATE, hop=200).f0_hz[3:-2],
        lambda x: librosa.yin(x, sr=RATE, fmin=100, fmax=900, frame_length=400, hop_length=200)[
            3:-2
        ],
        (TONE,),
        5e-3,
    ),
    "spectral_centroid": descriptor(dsp.spectral_centroid, librosa.feature.spectral_centroid),
    "spectral_bandwidth": descriptor(dsp.spectral_bandwidth, librosa.feature.spectral_bandwidth),
    "sharpness": rises_with(dsp.sharpness, 1),
    "boominess": rises_with(dsp.boominess, -1),
    "hz_to_midi": Case(dsp.hz_to_midi, librosa.hz_to_midi, (F0_HZ,)),
    "midi_to_hz": Case(dsp.midi_to_hz, librosa.midi_to_hz, (F0_HZ / 7,)),
    "gain_to_db": Case(dsp.gain_to_db, lambda x: librosa.amplitude_to_db(x), (LEVELS,)),
    "db_to_gain": Case(dsp.db_to_gain, librosa.db_to_amplitude, (-20 * LEVELS,)),
    "Film": Case(
        lambda x, *film: nn.Film(*film)(x), lambda x, g, b: (1 + g) * x + b, (LEVELS, *normal(2, 7))
    ),
    "SineLayer": module(nn.SineLayer(4, 3.0), lambda p, x: np.sin(3 * ref.normed(p, x)), LEVELS),
    "MappingNetwork": module(nn.MappingNetwork(3, 5, 2), ref.mapping, normal(4)),
    "FilmSiren": module(nn.FilmSiren(**SIREN), ref.siren, TIME, normal(4)),
    "MultiplicativeFilterNetwork": module(
        nn.MultiplicativeFilterNetwork(**SIREN), ref.filter_network, TIME, normal(4)
    ),
    "ConvDecoder": module(nn.ConvDecoder(90, 4, 2), ref.conv_decoder, normal(3)),
    "ConvEncoder": module(nn.ConvEncoder(3, (2, 3)), ref.conv_encoder, NOISE[:64]),
    "DilatedStack": module(nn.DilatedStack(3, 4, (2, 4)), ref.dilated_stack, normal(15, 2)),
    "GRU": module(nn.GRU(4), ref.gru, LEVELS),
    "MultiScaleDiscriminator": module(nn.MultiScaleDiscriminator(1, 2), ref.melgan, NOISE),
    "LatentDiscriminator": module(nn.LatentDiscriminator(1, 4, 3), ref.fader, LEVELS),
    "SpectrogramCritic": module(nn.SpectrogramCritic(1), ref.critic, normal(32, 16), normal(2)),
    "ProjectionCritic": module(nn.ProjectionCritic(3), ref.projection, normal(16, 5), normal(2)),
    "multi_scale_spectral": Case(
        functools.partial(losses.multi_scale_spectral, sizes=(128, 32)), ref.ddsp, (NOISE, OTHER)
    ),
    "rave_distance": Case(
        functools.partial(losses.rave_distance, sizes=(128,)), ref.rave, (NOISE, OTHER)
    ),
    "waveform_error": Case(
        losses.waveform_error, lambda a, b: np.linalg.norm(a - b) ** 2, (NOISE, OTHER)
    ),
    "derivative_error": Case(
        losses.derivative_error,
        lambda a, b: np.linalg.norm(np.convolve(a - b, [1, -1], "valid")) ** 2,
        (NOISE, OTHER),
    ),
    "hinge_discriminator": Case(
        losses.hinge_discriminator,
        lambda real, fake: optax.hinge_loss(real, 1).mean() + optax.hinge_loss(fake, -1).mean(),
        (5 * NOISE, 5 * OTHER),
    ),
    "hinge_generator": Case(losses.hinge_generator, lambda fake: -fake.mean(), (LEVELS,)),
    "feature_matching": Case(
        lambda a, b: losses.feature_matching([a, a[:9]], [b, b[:9]]),
        lambda a, b: (abs(a - b).mean() + abs(a - b)[:9].mean()) / 2,
        (NOISE, OTHER),
    ),
    "gradient_penalty": Case(
        lambda real, fake: losses.gradient_penalty(jax.nn.logsumexp, real, fake, 0.25),
        lambda real, fake: (np.linalg.norm(special.softmax(real / 4 + fake * 0.75)) - 1) ** 2,
        (9 * NOISE, 9 * OTHER),
    ),
}


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.endswith("_init")])
def test_a_part_matches_its_reference_under_jit_and_vmap_with_a_finite_gradient(name):
    ours, theirs, inputs, tolerance = CASES[name]  # Each `_init` runs in the case of its `_step`.

    def value_and_gradient(*inputs):
        found, backwards = jax.vjp(ours, *inputs)
        return found, backwards(jax.tree.map(jnp.ones_like, found))

    sound_and_silence = (np.stack([x, 0 * x]) for x in inputs)
    found, gradients = jax.jit(jax.vmap(value_and_gradient))(*sound_and_silence)
    of_sound, of_silence = (flat(jax.tree.map(lambda x, i=i: x[i], found)) for i in (0, 1))
    expected = flat(theirs(*inputs))
    np.testing.assert_allclose(of_sound, expected, atol=tolerance * abs(expected).max())
    assert np.isfinite(of_silence).all() and not np.allclose(of_silence, of_sound)
    assert np.isfinite(flat(gradients)).all()
    assert flat(gradients).any() or name == "mulaw_encode"


@pytest.mark.extra
@pytest.mark.parametrize("name", [*PUBLIC, "fit", "invert"])
def test_a_part_s_example_runs(name):
    names = {"jax": jax, "jnp": jnp, "optax": optax, "ns": ns, "dsp": dsp, "nn": nn}
    text = (PUBLIC.get(name) or getattr(ns, name)).__doc__
    example = doctest.DocTestParser().get_doctest(text, names | {"losses": losses}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("name", ["istft", "reverb"])
def test_an_inverse_fft_exports(name):
    import onnxruntime

    ours, theirs, inputs, _ = CASES[name]
    ours = (
        (lambda x: dsp.istft(jax.lax.complex(*x), **FFT, length=300)) if name == "istft" else ours
    )
    named = {f"x{index}": x for index, x in enumerate(inputs)}
    graph = to_onnx(lambda given: {"y": ours(*given.values())}, named)
    (found,) = onnxruntime.InferenceSession(graph).run(None, named)
    np.testing.assert_allclose(found, theirs(*inputs), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dsp.stft(np.zeros((2, 99)), **FFT), r"audio has shape \(2, 99\).*vmap"),
        (lambda: dsp.harmonic_synth(F0_HZ, LEVELS.T, **SYNTH), r"amplitudes.*\[9, harmonics\]"),
        (lambda: losses.waveform_error(NOISE[:, None], NOISE), "estimate has shape"),
        (lambda: nn.FilmSiren().init(KEY, NOISE, NOISE), r"time has shape \(512,\)"),
    ],
)
def test_a_wrong_shape_is_named(call, cause):
    with pytest.raises(ns.UserError, match=cause):
        call()


def test_drawing_weights_on_the_host_honours_every_initialiser():
    network = flax.linen.Sequential(
        [
            Linear(100),
            Linear(
                100, kernel_init=lambda *x: 10 * torch_uniform(*x), bias_init=lambda *x: TONE[:100]
            ),
            flax.linen.Dense(100, kernel_init=flax.linen.initializers.orthogonal()),
        ]
    )
    drawn = draw_weights(lambda key: network.init(key, TONE[:25]), np.random.default_rng(0))
    plain, scaled, orthogonal = (drawn["params"][f"layers_{index}"] for index in range(3))
    assert [abs(x["kernel"]).max() for x in (plain, scaled)] == pytest.approx([0.2, 1], rel=0.01)
    np.testing.assert_array_equal([plain["bias"], scaled["bias"]], [np.zeros(100), TONE[:100]])
    np.testing.assert_allclose(
        orthogonal["kernel"] @ orthogonal["kernel"].T, np.eye(100), atol=1e-4
    )
