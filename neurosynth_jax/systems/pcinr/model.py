"""PCINR's networks. The paper's own is `nn.FilmSiren`, from a time and a latent to an amplitude."""

import dataclasses
import functools
import re
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax import parts
from neurosynth_jax.nn import ConvDecoder, ConvEncoder, Film, FilmSiren, MultiplicativeFilterNetwork
from neurosynth_jax.nn.batching import map_chunks, map_examples
from neurosynth_jax.systems.pcinr.settings import Settings


class _Branch(FilmSiren):
    @nn.compact
    def __call__(self) -> Any:  # type: ignore[override]
        return self.weights(1)


class ParallelSiren(FilmSiren):
    """The paper's section 7: the sum of several narrow PCINRs, each with its part of the FiLM."""

    branches: int = 4

    @nn.compact
    def prepare(self, latent: jax.Array, inputs: int = 1) -> tuple[Any, Film]:
        stacked = nn.vmap(
            _Branch,
            variable_axes={"params": 0},
            split_rngs={"params": True},
            axis_size=self.branches,
        )
        layers = stacked(
            self.width, self.layers, self.first_omega, self.hidden_omega, name="branches"
        )
        film = self.mapping_network(self.branches * self.width)(latent)
        return layers(), jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, self.width), film)

    @nn.nowrap
    def synthesize(self, layers: Any, film: Film, time: jax.Array) -> jax.Array:
        return jax.vmap(super().synthesize, in_axes=(0, 0, None))(layers, film, time).sum(axis=0)


for name, network in {
    "pcinr": FilmSiren,
    "parallel": ParallelSiren,
    "mfn": MultiplicativeFilterNetwork,
    "tcnn": ConvDecoder,
}.items():
    parts.register_part(name, network)


@dataclasses.dataclass(frozen=True)
class Decoder:
    """Turns latents into audio. `prepare` runs once per batch, and `synthesize` per sound.

    Our networks split their call in the same way. Any other is called whole for each sound.
    """

    settings: Settings

    @property
    def network(self) -> Any:
        return parts.network(self.settings, "architecture", samples=self.settings.window)

    @property
    def continuous(self) -> bool:
        """Whether it has values between samples."""
        return not isinstance(self.network, ConvDecoder)

    @property
    def _has_halves(self) -> bool:
        return type(self.network).__call__ in (FilmSiren.__call__, ConvDecoder.__call__)

    def initial_params(self, key: jax.Array) -> Any:
        latents = jnp.zeros((1, self.settings.latent_size))
        if self._has_halves or not self.continuous:
            return self.network.init(key, latents, method="prepare")["params"]
        return self.network.init(key, jnp.zeros((2, 1)), latents[0])["params"]

    def prepare(self, params: Any, latents: jax.Array) -> Any:
        """For latents [sounds, latent_size]: the shared layers, and each sound's conditioning."""
        if not self._has_halves:
            return params, latents
        return self.network.apply({"params": params}, latents, method="prepare")

    def synthesize(self, shared: Any, own: Any, positions: jax.Array) -> jax.Array:
        """One sound's amplitudes at [points] positions, in samples."""
        if not self.continuous and not self._has_halves:
            return self.network.apply({"params": shared}, own)[positions.astype(jnp.int32)]
        if not self.continuous:
            return self.network.synthesize(shared, own)[positions.astype(jnp.int32)]
        # Two units a second whatever the window, so that ω₀ keeps its meaning in Hz.
        time = (positions - self.settings.window / 2) * (2 / self.settings.sample_rate)
        if self._has_halves:
            return self.network.synthesize(shared, own, time[:, None])[:, 0]
        audio = self.network.apply({"params": shared}, time[:, None], own)
        return parts.checked("model.architecture", audio, (len(time), 1))[:, 0]

    def decode(self, params: Any, latents: jax.Array, positions: jax.Array) -> jax.Array:
        """Audio [sounds, points] for [sounds, latent_size] latents."""
        shared, owns = self.prepare(params, latents)

        def sound(own: Any) -> jax.Array:
            at = functools.partial(self.synthesize, shared, own)
            return map_chunks(at, positions) if self.continuous else at(positions)

        return map_examples(sound, owns)


def squared_weights(shared: Any) -> jax.Array:
    """‖W‖² of the layers that make the waveform: no biases, and no mapping network."""
    leaves = jax.tree.leaves_with_path(shared)
    names = [(jax.tree_util.keystr(path).lower(), leaf) for path, leaf in leaves]
    kernels = [x for name, x in names if x.ndim > 1 and not re.search("mapping|bias", name)]
    return jnp.stack([jnp.sum(jnp.square(kernel)) for kernel in kernels]).sum()


def initial_encoder(settings: Settings, key: jax.Array) -> Any:
    return ConvEncoder(settings.latent_size).init(key, jnp.zeros(settings.window))["params"]


@functools.partial(jax.jit, static_argnums=0)
def encode(settings: Settings, params: Any, audio: jax.Array) -> jax.Array:
    """The autoencoder's latents [sounds, latent_size] for [sounds, window]."""
    encoder = ConvEncoder(settings.latent_size)
    return map_examples(lambda sound: encoder.apply({"params": params}, sound), audio)
