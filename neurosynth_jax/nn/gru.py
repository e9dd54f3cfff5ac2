"""A gated recurrent layer in PyTorch's form, which resets after the recurrent product."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

from neurosynth_jax.dsp.arrays import as_float32, as_signal, check_axes
from neurosynth_jax.nn.initializers import Initializer, torch_uniform
from neurosynth_jax.nn.temporal import HISTORY


def cell(hidden: jax.Array, from_input: jax.Array, from_state: jax.Array) -> tuple[jax.Array, Any]:
    """The next state and the gates, from the input's and the state's [..., 3 · width] products."""
    (to_reset, to_update, to_new), (reset, update, new) = (
        jnp.split(x, 3, axis=-1) for x in (from_input, from_state)
    )
    reset, update = jax.nn.sigmoid(to_reset + reset), jax.nn.sigmoid(to_update + update)
    candidate = jnp.tanh(to_new + reset * new)
    return candidate + update * (hidden - candidate), (reset, update, candidate, new)


def _scan(kernel: jax.Array, bias: jax.Array, first: jax.Array, from_input: jax.Array) -> Any:
    def forwards(hidden: jax.Array, now: jax.Array) -> tuple[jax.Array, Any]:
        hidden, gates = cell(hidden, now, hidden @ kernel + bias[None])
        return hidden, (hidden, gates)

    return jax.lax.scan(forwards, first, from_input)[1]


@jax.custom_vjp
def _recur(
    kernel: jax.Array, bias: jax.Array, first: jax.Array, from_input: jax.Array
) -> jax.Array:
    def forwards(hidden: jax.Array, now: jax.Array) -> tuple[jax.Array, jax.Array]:
        hidden = cell(hidden, now, hidden @ kernel + bias[None])[0]
        return hidden, hidden

    return jax.lax.scan(forwards, first, from_input)[1]


def _forward(kernel: jax.Array, bias: jax.Array, first: jax.Array, from_input: jax.Array) -> Any:
    states, gates = _scan(kernel, bias, first, from_input)
    return states, (kernel, jnp.concatenate([first[None], states[:-1]]), gates)


def _backward(saved: Any, states_grad: jax.Array) -> tuple[jax.Array, ...]:
    """The GRU's backward pass. The kernel's gradient is one product, after the loop."""
    kernel, before, gates = saved
    transposed = kernel.T

    def backwards(hidden_grad: jax.Array, now: Any) -> tuple[jax.Array, Any]:
        state_grad, hidden, (reset, update, candidate, new) = now
        hidden_grad = hidden_grad + state_grad
        candidate_grad = hidden_grad * (1 - update) * (1 - candidate**2)
        reset_grad = candidate_grad * new * reset * (1 - reset)
        update_grad = hidden_grad * (hidden - candidate) * update * (1 - update)
        from_state_grad = jnp.concatenate([reset_grad, update_grad, candidate_grad * reset], axis=1)
        return hidden_grad * update + from_state_grad @ transposed, (
            from_state_grad,
            candidate_grad,
        )

    first_grad, (from_state_grad, candidate_grad) = jax.lax.scan(
        backwards, jnp.zeros_like(before[0]), (states_grad, before, gates), reverse=True
    )
    width = kernel.shape[0]
    rows = from_state_grad.reshape(-1, 3 * width)
    from_input_grad = jnp.concatenate([from_state_grad[..., : 2 * width], candidate_grad], axis=2)
    return before.reshape(-1, width).T @ rows, rows.sum(axis=0), first_grad, from_input_grad


_recur.defvjp(_forward, _backward)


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
        states = _recur(kernel, bias, state.reshape(-1, width), from_input).reshape(len(x), *shape)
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
