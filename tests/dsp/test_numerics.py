"""The CPU's fast forms against the plain ones, and signal processing against references."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import soxr
from hypothesis import given
from hypothesis import strategies as st

from neurosynth_jax.dsp.resampling import resample_blocks
from neurosynth_jax.dsp.sine import polynomial_sine
from neurosynth_jax.nn import _sines, batching, siren
from tests.helpers import assert_trees_close


@given(centre=st.floats(-3000, 3000, width=32))
def test_the_polynomial_sine_and_two_derivatives_match_numpy(centre):
    turns = (centre + np.linspace(-1, 1, 2001)).astype(np.float32)
    angle = 2 * np.pi * turns.astype(np.float64)
    slope = jax.grad(polynomial_sine)
    np.testing.assert_allclose(polynomial_sine(turns), np.sin(angle), atol=1e-6)
    np.testing.assert_allclose(jax.vmap(slope)(turns) / (2 * np.pi), np.cos(angle), atol=1e-6)
    bend = jax.vmap(jax.grad(slope))(turns)
    np.testing.assert_allclose(bend / (2 * np.pi) ** 2, -np.sin(angle), atol=2e-6)


@pytest.mark.parametrize("inputs", [1, 16])
def test_the_folded_layer_equals_the_plain_one_with_its_gradients(inputs):
    rng = np.random.default_rng(0)
    x, kernel, bias, scale, shift, weight = (
        rng.normal(size=shape).astype(np.float32)
        for shape in ((50, inputs), (inputs, 8), 8, 8, 8, (50, 8))
    )
    arguments = (x, siren.Affine(kernel / 30, bias), 30 + scale, shift)

    def results(layer):
        output, backward = jax.vjp(layer, *jax.tree.map(jnp.asarray, arguments))
        return output, backward(jnp.asarray(weight))

    expected = np.sin((30 + scale) * (x @ kernel.astype(np.float64) / 30 + bias) + shift)
    np.testing.assert_allclose(results(_sines.plain_sine)[0], expected, atol=3e-5)
    assert_trees_close(results(_sines.folded_sine), results(_sines.plain_sine), tolerance=1e-4)


def test_summing_in_turn_equals_summing_at_once_with_its_gradients():
    shared, own, data = {"w": jnp.arange(3.0)}, jnp.linspace(0, 1, 15).reshape(5, 3), jnp.arange(5)

    def loss(shared, own, data):
        return jnp.sum(jnp.sin(shared["w"] * own + data))

    def results(total):
        return jax.value_and_grad(lambda *a: total(loss, *a, data) ** 2, argnums=(0, 1))(
            shared, own
        )

    assert_trees_close(results(batching.sum_in_turn), results(batching.sum_at_once), tolerance=1e-5)
    plain = batching.sum_at_once(loss, shared, own, data)
    assert batching.sum_in_turn(loss, shared, own, data) == pytest.approx(float(plain), rel=1e-5)


@given(cuts=st.lists(st.integers(0, 9000), max_size=5), rate=st.sampled_from([8000, 44_100]))
def test_resampling_in_blocks_equals_resampling_at_once(cuts, rate):
    audio = np.random.default_rng(0).normal(size=9000).astype(np.float32)
    blocks = resample_blocks(np.split(audio, sorted(cuts)), from_rate=16_000, to_rate=rate)
    np.testing.assert_allclose(
        np.hstack(list(blocks)), soxr.resample(audio, 16_000, rate), atol=1e-5
    )
