"""The Fourier transform that a TPU gets, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from neurosynth_jax import dsp
from neurosynth_jax.dsp._dft import irfft_by_products, rfft_by_products
from tests.helpers import draw


@settings(max_examples=6)
@given(size=st.integers(2, 3000))
@example(size=2048)
@example(size=2 * 131)  # A prime that is larger than any factor that is split off.
@example(size=3 * 2**15)  # Three levels, as in a reverb.
def test_products_give_the_transform_and_its_inverse(size):
    x, real, imaginary = draw((2, size), *[(2, size // 2 + 1)] * 2)
    spectrum = jax.jit(rfft_by_products)(x)
    np.testing.assert_allclose(spectrum, np.fft.rfft(x), atol=1e-5 * size**0.5)
    audio = jax.jit(irfft_by_products, static_argnums=1)(real + 1j * imaginary, size)
    expected = np.fft.irfft(real + 1j * imaginary, size)
    np.testing.assert_allclose(audio, expected, atol=1e-5 / size**0.5)


def test_products_have_the_gradient_of_the_transform():
    x, weights = draw(512, 257)

    def gradient(forward, back):
        return jax.jit(jax.grad(lambda x: jnp.sum(back(forward(x) * weights, 512) ** 3)))(x)

    ours = gradient(rfft_by_products, irfft_by_products)
    np.testing.assert_allclose(ours, gradient(jnp.fft.rfft, jnp.fft.irfft), atol=1e-4)


@pytest.mark.usefixtures("every_platform")
@pytest.mark.parametrize("platform", ["cpu", "cuda", "tpu"])
def test_only_a_tpu_goes_without_the_fft(platform):
    def loss(audio):
        spectrum = dsp.stft(dsp.reverb(audio, audio), size=256, hop=64)
        return dsp.istft(spectrum, size=256, hop=64, length=1000).sum()

    lowered = jax.jit(jax.grad(loss)).trace(jnp.ones(1000)).lower(lowering_platforms=(platform,))
    assert ("stablehlo.fft" in lowered.as_text()) == (platform != "tpu")
