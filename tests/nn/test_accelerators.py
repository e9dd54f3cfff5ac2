"""What accelerators do differently, checked on the CPU."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import neurosynth_jax as ns
from benchmarks.accelerator import bfloat16_products
from neurosynth_jax.dsp import oscillators
from neurosynth_jax.nn import _sines, batching, siren
from neurosynth_jax.systems.harmonic.timbre import over_time
from tests.helpers import assert_trees_close, draw, snr_db


def rounded(x):
    return x.astype(jnp.bfloat16).astype(np.float64)


def as_convolution(x, kernel, precision):
    layout = ("NWC", "WIO", "NWC")
    return jax.lax.conv_general_dilated(
        x[None], kernel[None], (1,), "VALID", dimension_numbers=layout, precision=precision
    )[0]


@pytest.mark.parametrize("product", [jnp.matmul, as_convolution])
def test_the_emulation_rounds_default_products_forwards_and_backwards(product):
    arrays = draw((5, 7), (7, 3), (5, 3))

    def results(precision):
        y, backward = jax.vjp(lambda *pair: product(*pair, precision=precision), *arrays[:2])
        return y, *backward(arrays[2])

    def expected(x, kernel, cotangent):
        return x @ kernel, cotangent @ kernel.T, x.T @ cotangent

    with bfloat16_products():
        assert_trees_close(results(None), expected(*map(rounded, arrays)), tolerance=1e-5)
        assert_trees_close(results("highest"), expected(*arrays), tolerance=1e-5)
    assert_trees_close(results(None), expected(*arrays), tolerance=1e-5)


def sine_layers():
    x, kernel, bias, gamma, beta = draw((50, 8), (8, 8), 8, 8, 8)
    return _sines.film_sines(x, [siren.Affine(kernel, bias)], siren.Film(gamma, beta), 30.0)


def phase_drift():
    terms, progress = draw((1, 6), (5, 4))
    return over_time(terms, (3, 3), progress, width=3, first=1)


def harmonics():
    state, f0_hz = oscillators.harmonic_synth_init(6), jnp.full(5, 220.0)
    return oscillators.harmonic_synth_step(state, f0_hz, *draw((5, 6)), sample_rate=16_000, hop=64)[
        1
    ]


@pytest.mark.parametrize("compute", [sine_layers, phase_drift, harmonics])
def test_phases_and_sines_never_pass_through_bfloat16(compute):
    with bfloat16_products():
        emulated = compute()
    np.testing.assert_allclose(emulated, compute(), atol=1e-6)


def test_the_loop_over_sine_layers_equals_the_unrolled_ones_with_its_gradients():
    x, kernels, biases, gamma, beta, weight = draw((50, 8), (3, 8, 8), (3, 8), 8, 8, (50, 8))
    layers = [siren.Affine(k / 30, b / 30) for k, b in zip(kernels, biases, strict=True)]
    arguments = jax.tree.map(jnp.asarray, (x, layers, siren.Film(gamma, beta)))

    def results(stack):
        output, backward = jax.vjp(lambda *given: stack(*given, 10.0), *arguments)
        return output, backward(jnp.asarray(weight))

    assert_trees_close(results(_sines.looped_sines), results(_sines.film_sines), tolerance=1e-4)


@pytest.mark.parametrize("count", [3, 7, 12])
def test_accumulating_over_groups_equals_the_gradient_of_the_whole_batch(count):
    shared, own = draw(3, (count, 3))
    keys = jax.random.split(jax.random.key(0), count)

    def loss(shared, own, key):
        return jnp.sum(jnp.sin(shared * own + jax.random.normal(key, (3,))))

    def results(total, **options):
        def squared(*given):
            return total(loss, *given, keys, **options) ** 2

        return jax.value_and_grad(squared, argnums=(0, 1))(shared, own)

    whole = results(batching.sum_at_once)
    assert_trees_close(results(batching.sum_in_groups, most=4), whole, tolerance=1e-5)


def test_accumulating_needs_less_memory_than_the_whole_batch():
    def loss(kernel, _, x):
        return jnp.sum(jnp.sin(jnp.sin(x @ kernel) @ kernel))

    def scratch_bytes(total, **options):
        gradient = jax.jit(jax.grad(lambda kernel, x: total(loss, kernel, None, x, **options)))
        compiled = gradient.lower(*draw((32, 32), (64, 100, 32))).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch_bytes(batching.sum_in_groups, most=4) < scratch_bytes(batching.sum_at_once) / 4


def test_an_instrument_is_exact_on_a_device_that_rounds_by_default():
    def render():
        drums = ns.load("drums")
        return drums.render(drums.encode(draw(8000)[0] / 10))

    exact = render()
    with bfloat16_products():
        assert snr_db(exact, render()) > 80
