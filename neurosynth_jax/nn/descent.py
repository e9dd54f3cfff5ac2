"""Fitting a few numbers by gradient descent, inside one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
import optax


def descend(
    loss: Callable[[Any, jax.Array], jax.Array], start: Any, *, rates: Any, steps: int
) -> Any:
    """Adam with a cosine decay on `loss(values, key)`.

    `rates` is a pytree like `start`: about how far each value moves in a first step.
    """
    optimizer = optax.adam(optax.cosine_decay_schedule(1.0, max(steps, 1)))

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        values, state = carry
        change, state = optimizer.update(jax.grad(loss)(values, key), state)
        return (jax.tree.map(lambda x, rate, d: x + rate * d, values, rates, change), state), None

    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (start, optimizer.init(start)), keys)[0][0]
