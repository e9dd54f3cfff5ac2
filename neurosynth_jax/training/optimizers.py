"""What the systems' update steps share: schedules, a step over devices, and averaged weights."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from neurosynth_jax.nn.packing import zeros_like
from neurosynth_jax.training import devices

_LOWEST_SHARE = 0.03


def warm_cosine(rate: float, steps: int) -> optax.Schedule:
    """Rises from 3% of `rate` over a twentieth of `steps`, and falls back along a cosine."""
    low = _LOWEST_SHARE * rate
    return optax.warmup_cosine_decay_schedule(low, rate, steps // 20, steps, low)


def cosine_adam(
    rate: float,
    *,
    steps: int,
    final_share: float,
    b1: float = 0.9,
    b2: float = 0.999,
    clip_norm: float = 0,
) -> optax.GradientTransformation:
    """Adam, whose rate falls along a cosine to `final_share` of it. A `clip_norm` of 0 is none."""
    adam = optax.adam(optax.cosine_decay_schedule(rate, steps, final_share), b1, b2)
    return optax.chain(optax.clip_by_global_norm(clip_norm), adam) if clip_norm else adam


def zero_state(optimizer: optax.GradientTransformation, params: Any) -> Any:
    """`optimizer.init` without compiling, for an optimiser whose state starts at zero."""
    return zeros_like(jax.eval_shape(optimizer.init, params))


def apply_gradient(
    optimizer: optax.GradientTransformation, params: Any, optimizer_state: Any, gradient: Any
) -> tuple[Any, Any]:
    """Inside an update: the next parameters and state, by the mean gradient over devices."""
    change, optimizer_state = optimizer.update(
        devices.mean_over_devices(gradient), optimizer_state, params
    )
    return optax.apply_updates(params, change), optimizer_state


def apply_gradients(
    optimizer_of: Callable[[str], optax.GradientTransformation],
    state: dict[str, Any],
    gradients: dict[str, Any],
) -> dict[str, Any]:
    """`apply_gradient` for some of the networks in a state's `params` and `optimizer`."""
    params, optimizer_state = dict(state["params"]), dict(state["optimizer"])
    for name, gradient in devices.mean_over_devices(gradients).items():
        change, optimizer_state[name] = optimizer_of(name).update(
            gradient, optimizer_state[name], params[name]
        )
        params[name] = optax.apply_updates(params[name], change)
    return state | {"params": params, "optimizer": optimizer_state}


def average_memory(decay: float, step: jax.Array) -> jax.Array:
    """The share of a moving average that stays. It starts small, to forget the first weights."""
    return jnp.minimum(decay, step / (step + 10))
