"""Each form that exists only for a CPU's speed, against the plain one."""

import contextlib
import dataclasses
import threading

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import neurosynth_jax as ns
from benchmarks.accelerator import bfloat16_products
from neurosynth_jax import compilation, dsp, nn
from neurosynth_jax.dsp.fourier import frame, tukey
from neurosynth_jax.errors import UserError
from neurosynth_jax.export.conversion import to_onnx
from neurosynth_jax.instrument.stream import compile_ahead
from neurosynth_jax.nn import _correlation, _sines, _winograd
from neurosynth_jax.nn._rounding import RoundedKernel
from neurosynth_jax.nn._sines import product
from neurosynth_jax.systems.sound_model import gru
from neurosynth_jax.systems.sound_model.settings import Settings
from tests.helpers import (
    assert_trees_close,
    draw,
)


def test_the_product_has_the_first_and_second_derivatives_of_matmul():
    def derivatives(multiply):
        def loss(x, kernel):
            return jnp.sin(multiply(x, kernel)).sum()

        return jax.jit(lambda *x: (jax.grad(loss, (0, 1))(*x), jax.hessian(loss, (0, 1))(*x)))

    arrays = draw((5, 4), (4, 3))
    found, wanted = (derivatives(multiply)(*arrays) for multiply in (product, jnp.matmul))
    assert_trees_close(found, wanted, tolerance=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "gpu", "tpu"])
def test_bfloat16_moves_a_siren_and_its_gradient_a_little(platform, monkeypatch):
    time, latent = jnp.linspace(-1, 1, 200)[:, None], jnp.ones(4)
    network = nn.FilmSiren(width=32, layers=3, mapping_layers=0)
    variables = jax.jit(network.init)(jax.random.key(0), time, latent)
    emulation = bfloat16_products if platform == "tpu" else contextlib.nullcontext
    monkeypatch.setattr(
        _sines, "by_platform", lambda *x, default, **forms: forms.get(platform, default)(*x)
    )

    def results(precision):
        def loss(variables):
            audio = network.apply(variables, time, latent)
            return jnp.sum(audio**2), audio

        with jax.default_matmul_precision(precision), emulation():
            gradient, audio = jax.jit(jax.grad(loss, has_aux=True))(variables)
        return audio, gradient["params"]["sine_1"]["direction"]

    # Rounded time would give unrelated values, with an error of about 1.
    for exact, rounded in zip(results("highest"), results("BF16_BF16_F32"), strict=True):
        assert 1e-4 < np.linalg.norm(rounded - exact) / np.linalg.norm(exact) < 2e-2


@settings(max_examples=8)
@given(size=st.integers(2, 3), dilation=st.integers(1, 9), count=st.integers(1, 40))
def test_winograds_convolution_is_the_sum_over_taps(size, dilation, count):
    x, kernel = draw((2, count + (size - 1) * dilation, 3), (size, 3, 5))
    wanted = sum(x[:, tap * dilation :][:, :count] @ kernel[tap] for tap in range(size))
    found = jax.jit(_winograd.correlate, static_argnames="dilation")(x, kernel, dilation=dilation)
    np.testing.assert_allclose(found, wanted, atol=2e-5)


@pytest.mark.parametrize(("steps", "plain"), [(100, True), (2000, False)])
def test_only_a_large_convolution_takes_winograds_form(steps, plain, only_cpu):
    shapes = (jax.ShapeDtypeStruct(x, np.float32) for x in ((1, steps, 256), (3, 256, 256)))
    assert ("conv_general" in str(jax.make_jaxpr(_correlation.correlate)(*shapes))) == plain


@settings(max_examples=8)
@given(size=st.integers(1, 20), hop=st.integers(1, 25), spare=st.integers(0, 40))
def test_frames_and_their_gradient_are_those_of_indexing(size, hop, spare):
    places = np.arange(0, spare + 1, hop)[:, None] + np.arange(size)
    audio, weights = draw(size + spare, places.shape)

    @jax.jit
    def results(audio):
        frames, backward = jax.vjp(lambda x: frame(x, size=size, hop=hop), audio)
        return frames, backward(weights)[0]

    sums = np.bincount(places.ravel(), weights.ravel(), len(audio))
    assert_trees_close(results(audio), (audio[places], sums), tolerance=1e-5)


@pytest.mark.parametrize("frames", [5, 107])  # The second is summed in runs, the last one padded.
def test_the_oscillators_gradient_is_the_slope_of_their_sound(frames):
    rng, shape = np.random.default_rng(0), (frames, 64)
    # Nothing lies so near Nyquist, at 4 kHz, that a step would carry it across.
    hz = rng.choice([500.0, 3000.0, 5000.0], 64) + rng.uniform(-200, 200, shape)
    controls = np.float32([hz, rng.uniform(0, 0.1, shape)])
    weights, *directions = draw(frames * 64, shape, shape)

    def heard(controls):
        return dsp.oscillator_bank(*controls, sample_rate=8000, hop=64) @ weights

    value, gradient = jax.jit(jax.value_and_grad(heard))(controls)
    heard = jax.jit(heard)
    np.testing.assert_allclose(value, heard(controls), rtol=1e-4)
    for which, direction in enumerate(directions):
        step = np.zeros_like(controls)
        # Fewer frames need a larger step to move the phases as far above their rounding.
        step[which] = direction / np.sqrt(frames)
        slope = (heard(controls + step) - heard(controls - step)) / 2
        np.testing.assert_allclose(np.vdot(gradient, step), slope, rtol=0.02)


def test_the_tukey_window_is_scipys():
    np.testing.assert_allclose(tukey(401, 0.1), signal.windows.tukey(401, 0.1), atol=1e-12)


@pytest.mark.parametrize("inputs", [7, 2048])
def test_a_rounded_kernel_multiplies_as_its_floats_do_without_overflow(inputs):
    kernel, x = draw((inputs, 5), inputs)
    kernel[:, 0], kernel[:, 1] = 1, 0
    rounded = RoundedKernel.of(kernel)
    assert np.abs(rounded.as_floats() - kernel).max() <= np.abs(kernel).max() / 253
    for one in (x, np.ones_like(x), 0 * x):
        found = jax.jit(RoundedKernel.multiply)(rounded, one)
        np.testing.assert_allclose(found, one @ rounded.as_floats(), rtol=1e-4, atol=2e-2)


def test_a_rounded_kernel_rounds_its_input_once_and_not_for_each_row():
    kernel, x = draw((256, 768), 256)
    multiply = compilation.jit_with(compilation.FUSED_SUMS, RoundedKernel.multiply)
    computations = multiply.lower(RoundedKernel.of(kernel), x).compile().as_text().split("\n\n")
    (summing,) = (x for x in computations if "s32[768,256]" in x)
    assert " reduce(" in summing and "round-nearest" not in summing


def test_a_gru_at_8_bits_plays_its_rounded_weights_in_any_blocks(tmp_path, only_cpu):
    winds = ns.load("winds")
    dataclasses.replace(winds, settings=dataclasses.replace(winds.settings, weight_bits=8)).save(
        tmp_path / "model.safetensors"
    )
    voice = ns.load(tmp_path / "model.safetensors")
    floats = dataclasses.replace(winds, weights=gru.with_kernels(winds.weights, gru.rounded))
    found, wanted, unrounded = (x.render(seconds=0.02) for x in (voice, floats, winds))
    assert np.abs(found - wanted).max() < np.abs(found - unrounded).max() / 10

    stream, controls = voice.stream(), {"x": np.full(160, 0.5)}
    np.testing.assert_array_equal(np.hstack([stream.process(controls) for _ in range(2)]), found)
    # An accelerator and the export take `step` as it is.
    curves, noise = controls | {"pitch": np.full(160, 70.0)}, np.zeros((160, 3))
    steps = (jax.jit(x.step)(x.init(), curves, noise)[1] for x in (voice, floats))
    np.testing.assert_allclose(*steps, atol=1e-5)


def test_other_numbers_of_bits_are_refused():
    with pytest.raises(UserError, match="use 8 or 32"):
        Settings(weight_bits=16)


def test_an_accelerators_form_is_traced_only_on_request(only_cpu):
    def traced():
        def either(x):
            return compilation.by_platform(x, cpu=jnp.sin, default=jnp.tanh)

        return str(jax.make_jaxpr(either)(1.0))

    assert "tanh" not in traced()
    with compilation.for_every_platform():
        assert "tanh" in traced()
    assert "tanh" not in traced()


@pytest.mark.usefixtures("every_platform")
def test_a_machine_with_an_accelerator_exports_the_cpus_form():
    def either(given):
        return {"y": compilation.by_platform(given["x"], cpu=jnp.sin, default=jnp.tanh)}

    given = {"x": np.ones(1, np.float32)}
    found = onnxruntime.InferenceSession(to_onnx(either, given)).run(None, given)
    np.testing.assert_allclose(found, np.sin(1), rtol=1e-6)


def test_an_option_that_the_compiler_lacks_is_left_out():
    assert compilation.jit_with((("xla_of_no_release", 1),), jnp.negative)(2.0) == -2


def test_a_render_needs_no_compiling_after_it_was_compiled_ahead(monkeypatch):
    # Settings that no other test has compiled for.
    violin, before = ns.load("violin").with_tracker("crepe-tiny"), set(threading.enumerate())
    compile_ahead(violin)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
    monkeypatch.delattr(type(violin), "step")
    assert violin.render({"pitch": [60, 61]}, seconds=1.5, seed=3).std() > 0
