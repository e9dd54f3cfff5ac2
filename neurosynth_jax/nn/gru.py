"""A gated recurrent layer in PyTorch's form, which resets after the recurrent product."""

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.arrays import as_float32, as_signal, check_axes
from neurosynth_jax.nn._recurrence import recur
from neurosynth_jax.nn.initializers import Initializer, torch_uniform
from neurosynth_jax.nn.temporal import HISTORY


class GRU(nn.Module):
    """A gated recurrent layer (Cho et al., 2014) in PyTorch's form, with a fast gradient.

    It maps [time, inputs], and a state [features] that is zero by default, to the state after
    each step: [time, features]. The last of those continues the sequence. A batch has its
    examples on the second axis. Without a state, it streams if its `history` collection is mutable.

    Attributes:
        features: Units.
        kernel_init: Of both kernels; by default PyTorch's for a dense layer.

    >>> gru, x = nn.GRU(features=8), jnp.ones((20, 3))
    >>> gru.apply(gru.init(jax.random.key(0), x), x).shape
    (20, 8)
    """

    features: int
    kernel_init: Initializer = torch_uniform

    @nn.compact
    def __call__(self, x: jax.Array, state: jax.Array | None = None) -> jax.Array:
        x = as_signal("x", x)
        width, shape = self.features, (*x.shape[1:-1], self.features)
        streams, zeros = state is None and self.is_mutable_collection(HISTORY), jnp.zeros(shape)
        state = as_float32(self.get_variable(HISTORY, "state", zeros) if state is None else state)
        check_axes("state", state, *shape)
        dense = nn.Dense(3 * width, kernel_init=self.kernel_init, name="input")
        from_input = dense(x.reshape(-1, x.shape[-1])).reshape(len(x), -1, 3 * width)
        kernel = self.param("kernel", self.kernel_init, (width, 3 * width))
        bias = self.param("bias", nn.initializers.zeros, (3 * width,))
        states = recur(kernel, bias, state.reshape(-1, width), from_input).reshape(len(x), *shape)
        if streams and not self.is_initializing():
            self.put_variable(HISTORY, "state", states[-1])
        return states


def stacked(x: jax.Array, firsts: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
    """Inside a compact module: a `GRU` for each of `firsts` [layers, examples, width].

    Returns all states of the top layer, and the last state of each.
    """
    lasts = []
    for layer in range(len(firsts)):
        x = GRU(firsts.shape[2], name=f"gru{layer}")(x, firsts[layer])
        lasts.append(x[-1])
    return x, lasts
