"""What the study's architectures have in common."""

import functools
import math
from typing import Any, ClassVar

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.systems.pcinr.settings import Settings

_CHUNK_POINTS = 1000  # The activations of this many stay in a CPU's cache.
_OVERLAP = 4  # One chunk's products fill the cores while another's sines run.


class Decoder(nn.Module):
    """Turns latents into audio in two parts, so that per-step work is not repeated per sound.

    Calling it on [sounds, latent_size] gives what the sounds share and, with a leading axis of
    sounds, what is each one's own. `synthesize` does the rest for one sound.
    """

    settings: Settings
    continuous: ClassVar[bool] = True  # Whether it has values between samples.

    @nn.nowrap
    def synthesize(self, shared: Any, own: Any, positions: jax.Array) -> jax.Array:
        """One sound's amplitudes at [points] positions, in samples."""
        raise NotImplementedError

    @nn.nowrap
    def flops(self, points: int) -> int:
        """Of the matrix products in `synthesize`, which are nearly all of its arithmetic."""
        raise NotImplementedError

    @nn.nowrap
    def squared_weights(self, shared: Any) -> jax.Array:
        """‖W‖² of the layers that make the waveform: no biases, and no mapping network."""
        leaves = jax.tree.leaves_with_path(shared)
        kernels = [leaf for path, leaf in leaves if getattr(path[-1], "name", "") == "kernel"]
        return jnp.stack([jnp.sum(jnp.square(kernel)) for kernel in kernels]).sum()

    @nn.nowrap
    def prepare(self, params: Any, latents: jax.Array) -> Any:
        return self.apply({"params": params}, latents)

    @nn.nowrap
    def initial_params(self, key: jax.Array) -> Any:
        return self.init(key, jnp.zeros((1, self.settings.latent_size)))["params"]

    @nn.nowrap
    def decode(self, params: Any, latents: jax.Array, positions: jax.Array) -> jax.Array:
        """Audio [sounds, points] for [sounds, latent_size] latents."""
        shared, owns = self.prepare(params, latents)
        count = math.ceil(len(positions) / _CHUNK_POINTS) if self.continuous else 1
        chunks = jnp.pad(positions, (0, -len(positions) % count)).reshape(count, -1)

        def sound(own: Any) -> jax.Array:
            audio = map_examples(
                functools.partial(self.synthesize, shared, own), chunks, overlap=_OVERLAP
            )
            return audio.reshape(-1)[: len(positions)]

        return map_examples(sound, owns)
