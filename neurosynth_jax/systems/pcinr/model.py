"""The network: a latent and a time in, an amplitude out (section 4.2 of the paper)."""

import math
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.nn.siren import Affine, Film, MappingNetwork, NormalizedAffine, film_sine
from neurosynth_jax.systems.pcinr.settings import Settings

_OUTPUT_OMEGA = 30  # Sets the output layer's initial size, as in the authors' code.
_CHUNK_POINTS = 2000  # The activations of this many stay in a CPU's cache.


class Layers(NamedTuple):
    sines: list[Affine]
    output: Affine


class Pcinr(nn.Module):
    """Calling it gives what sounds share and what is each one's own; `synthesize` does the rest."""

    settings: Settings

    @nn.compact
    def __call__(self, latents: jax.Array) -> tuple[Layers, Film]:
        """Takes [sounds, latent_size]. One FiLM per sound serves all layers."""
        s = self.settings
        film = MappingNetwork(s.width, s.mapping_width, s.mapping_layers, name="mapping")(latents)
        bound, phases = math.sqrt(6 / s.width), (0.0, math.tau)
        sines = [NormalizedAffine(1, s.width, 1.0, phases, name="sine_0")()]
        sines += [
            NormalizedAffine(s.width, s.width, bound / s.hidden_omega, phases, name=f"sine_{i}")()
            for i in range(1, s.layers)
        ]
        # The authors start this bias at random. No sound has an offset, so ours starts at 0.
        output = NormalizedAffine(s.width, 1, bound / _OUTPUT_OMEGA, (0.0, 0.0), name="output")()
        return Layers(sines, output), film

    @nn.nowrap
    def synthesize(self, layers: Layers, film: Film, positions: jax.Array) -> jax.Array:
        """One sound's amplitudes at [points] positions, in samples, whole or fractional."""
        s = self.settings
        # Two units a second whatever the window, so that ω₀ keeps its meaning in Hz.
        x = ((positions - s.window / 2) * (2 / s.sample_rate))[:, None]
        for index, layer in enumerate(layers.sines):
            x = film_sine(x, layer, film, s.hidden_omega if index else s.first_omega)
        return layers.output(x)[:, 0]

    @nn.nowrap
    def synthesize_long(self, layers: Layers, film: Film, positions: jax.Array) -> jax.Array:
        """`synthesize` for many points."""
        chunks = math.ceil(len(positions) / _CHUNK_POINTS)
        padded = jnp.pad(positions, (0, -len(positions) % chunks)).reshape(chunks, -1)
        audio = map_examples(lambda chunk: self.synthesize(layers, film, chunk), padded)
        return audio.reshape(-1)[: len(positions)]

    @nn.nowrap
    def prepare(self, params: Any, latents: jax.Array) -> Any:
        return self.apply({"params": params}, latents)

    @nn.nowrap
    def initial_params(self, key: jax.Array) -> Any:
        return self.init(key, jnp.zeros((1, self.settings.latent_size)))["params"]

    @nn.nowrap
    def decode(self, params: Any, latents: jax.Array, positions: jax.Array) -> jax.Array:
        """Audio [sounds, points] for [sounds, latent_size] latents."""
        layers, films = self.prepare(params, latents)
        return map_examples(lambda film: self.synthesize_long(layers, film, positions), films)

    @nn.nowrap
    def flops_per_point(self) -> int:
        """Of the hidden layers' matrix products, forward only; the rest is under 1% of that."""
        return 2 * (self.settings.layers - 1) * self.settings.width**2
