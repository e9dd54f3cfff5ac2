"""Dilated convolutions over time that can run block by block."""

import flax.linen as nn
import jax
import jax.numpy as jnp


class StreamingConv(nn.Module):
    """Maps [frames, inputs] to [frames, features].

    With a `history` of the last `(size − 1) · dilation` input frames it is causal, and returns
    the next history. Without one it is centred, and takes zeros beyond both ends.
    """

    features: int
    size: int = 3
    dilation: int = 1

    @nn.compact
    def __call__(
        self, x: jax.Array, history: jax.Array | None
    ) -> tuple[jax.Array, jax.Array | None]:
        shape = (self.size, x.shape[1], self.features)
        kernel = self.param("kernel", nn.initializers.glorot_uniform(), shape)
        bias = self.param("bias", nn.initializers.zeros, (self.features,))
        reach = (self.size - 1) * self.dilation
        if history is None:
            padded = jnp.pad(x, ((reach // 2, reach - reach // 2), (0, 0)))
        else:
            padded = jnp.concatenate([history, x])
            history = padded[len(x) :]
        # As one product: inside a loop, the CPU's gradient of `lax.conv` is ten times slower.
        taps = [padded[start : start + len(x)] for start in range(0, reach + 1, self.dilation)]
        y = jnp.concatenate(taps, axis=1) @ kernel.reshape(-1, self.features)
        return y + bias[None], history
