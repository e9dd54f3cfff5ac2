"""Networks from a time and a latent to an amplitude."""

import functools
from typing import Any, NamedTuple

import flax.linen as nn
import jax

from neurosynth_jax.dsp.arrays import as_float32, check_axes
from neurosynth_jax.nn._sines import film_sine, film_sines
from neurosynth_jax.nn.batching import map_chunks
from neurosynth_jax.nn.initializers import uniform
from neurosynth_jax.nn.siren import (
    Affine,
    Film,
    MappingNetwork,
    NormalizedDense,
    SineLayer,
    siren_uniform,
)

_OUTPUT_OMEGA = 30  # Sets the output layer's initial size, as in the PCINR authors' code.
_ZERO = uniform(0, 0)


class Layers(NamedTuple):
    sines: list[Affine]
    mixers: list[Affine]  # Only a multiplicative filter network has any.
    output: Affine


class FilmSiren(nn.Module):
    """A stack of `SineLayer`s under one `Film`, which a `MappingNetwork` makes from a latent.

    This is PCINR (Zuiderveld, Federici and Bekkers, 2021), after π-GAN (Chan et al., 2021). It
    maps time [points, inputs] and a latent [size] to [points, outputs]. In the paper, one second
    is the times from −1 to 1. It multiplies in float32 on every device. Only the hidden layers
    follow `train.precision`, which is `jax.default_matmul_precision("BF16_BF16_F32")` for bfloat16.

    Attributes:
        width, layers: Of the sine layers.
        first_omega: ω₀ of the first layer, in radians per unit of time. It sets the range of
            frequencies at the start, and a wrong one gives silence or noise.
        hidden_omega: ω₀ of the other layers.
        mapping_width, mapping_layers: Of the mapping network.
        outputs: Channels.

    >>> siren = nn.FilmSiren(width=32, layers=3, first_omega=1760.0, hidden_omega=245.0)
    >>> time, latent = jnp.linspace(-1, 1, 500)[:, None], jnp.zeros(16)
    >>> variables = siren.init(jax.random.key(0), time, latent)
    >>> siren.apply(variables, time, latent).shape
    (500, 1)
    """

    width: int = 256
    layers: int = 8
    first_omega: float = 1760.0
    hidden_omega: float = 245.0
    mapping_width: int = 256
    mapping_layers: int = 3
    outputs: int = 1

    def __call__(self, time: jax.Array, latent: jax.Array) -> jax.Array:
        check_axes("time", time, "points", "inputs")
        check_axes("latent", latent, "size")
        layers, film = self.prepare(latent, time.shape[1])
        return map_chunks(functools.partial(self.synthesize, layers, film), as_float32(time))

    @nn.compact
    def prepare(self, latent: jax.Array, inputs: int = 1) -> tuple[Any, Film]:
        """The first half of a call: the normalised weights, and the FiLM of [..., size] latents.

        A trainer runs it once for a whole batch, and `synthesize` for each sound.
        """
        return self.weights(inputs), self.mapping_network(self.width)(latent)

    @nn.nowrap
    def synthesize(self, layers: Any, film: Film, time: jax.Array) -> jax.Array:
        """The second half of a call, a pure function for one sound."""
        x = film_sine(time, layers.sines[0], film, self.first_omega)
        return layers.output(film_sines(x, layers.sines[1:], film, self.hidden_omega))

    @nn.nowrap
    def weights(self, inputs: int) -> Layers:
        first = SineLayer(self.width, self.first_omega, first=True, name="sine_0").weights(inputs)
        hidden = [
            SineLayer(self.width, self.hidden_omega, name=f"sine_{index}").weights(self.width)
            for index in range(1, self.layers)
        ]
        return Layers([first, *hidden], [], self.output_weights())

    @nn.nowrap
    def mapping_network(self, features: int) -> MappingNetwork:
        return MappingNetwork(features, self.mapping_width, self.mapping_layers, name="mapping")

    @nn.nowrap
    def output_weights(self) -> Affine:
        # The authors start this bias at random. No sound has an offset, so ours starts at 0.
        layer = NormalizedDense(self.outputs, siren_uniform(_OUTPUT_OMEGA), _ZERO, name="output")
        return layer.weights(self.width)


class MultiplicativeFilterNetwork(FilmSiren):
    """A Fourier multiplicative filter network (Fathony et al., 2021) under FiLM.

    Each layer computes z ← (Wz + b) · sin((ω₀ + γ)(wt + c) + β), so the output is a sum of
    sinusoids. Its attributes and shapes are `FilmSiren`'s. `hidden_omega` scales W as in a sine
    layer, which lets one learning rate suit both networks.

    >>> network = nn.MultiplicativeFilterNetwork(width=32, layers=3)
    >>> time, latent = jnp.linspace(-1, 1, 500)[:, None], jnp.zeros(16)
    >>> network.apply(network.init(jax.random.key(0), time, latent), time, latent).shape
    (500, 1)
    """

    @nn.nowrap
    def weights(self, inputs: int) -> Layers:
        sine = functools.partial(SineLayer, self.width, self.first_omega, first=True)
        mixer = functools.partial(NormalizedDense, self.width, siren_uniform(self.hidden_omega))
        return Layers(
            [sine(name=f"filter_{i}").weights(inputs) for i in range(self.layers)],
            [mixer(_ZERO, name=f"mixer_{i}").weights(self.width) for i in range(1, self.layers)],
            self.output_weights(),
        )

    @nn.nowrap
    def synthesize(self, layers: Any, film: Film, time: jax.Array) -> jax.Array:
        z = film_sine(time, layers.sines[0], film, self.first_omega)
        for mixer, sine in zip(layers.mixers, layers.sines[1:], strict=True):
            z = self.hidden_omega * mixer(z) * film_sine(time, sine, film, self.first_omega)
        return layers.output(z)
