"""`invert`: the one latent optimisation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.errors import UserError, check_count
from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.optim import arguments, descent

_TINY = 1e-30


class Inversion(NamedTuple):
    latents: Any
    losses: jax.Array


def invert(
    decode: Callable[[Any], Any],
    targets: Any,
    initial: Any,
    *,
    optimizer: optax.GradientTransformation,
    steps: int,
    loss: Callable[..., jax.Array] | None = None,
    key: jax.Array | None = None,
) -> Inversion:
    """Finds, for each target on its own, the latent from which `decode` comes nearest to it.

    The whole optimisation is compiled as one program. It is vmapped over the examples on an
    accelerator, while a CPU takes them in turn, which is faster there. It is pure: call it inside
    `jax.jit` to reuse the compilation, or inside `jax.grad` to learn through it.
    A loss or latent that stops being finite raises `UserError`, which `jax.jit` wraps in its own.

    Args:
        decode: Maps one latent to one estimate.
        targets: A pytree of [examples, ...] arrays.
        initial: The latents to start from, a pytree of [examples, ...] float arrays.
        optimizer: From Optax. Each example has a state of its own.
        steps: Of the optimiser.
        loss: `loss(estimate, target)`, a scalar; by default the mean squared error.
        key: For a loss that draws at random. It is then called as `loss(estimate, target, key)`,
            with a new key in each step.

    Returns:
        `latents`, shaped like `initial`, and their `losses` [examples].

    >>> decode = lambda level: level * jnp.ones(100)
    >>> targets = jnp.stack([decode(0.2), decode(0.7)])
    >>> found = ns.invert(decode, targets, jnp.zeros(2), optimizer=optax.sgd(0.5), steps=10)
    >>> [round(float(level), 3) for level in found.latents]
    [0.2, 0.7]
    """
    inversion, failed_steps = optimize_latents(
        decode, targets, initial, optimizer=optimizer, steps=steps, loss=loss, key=key
    )
    if isinstance(failed_steps, jax.core.Tracer):
        jax.debug.callback(_check_finite, failed_steps)
    else:
        _check_finite(failed_steps)
    return inversion


def _check_finite(failed_steps: jax.Array) -> None:
    for target in np.flatnonzero(failed_steps)[:1]:
        raise UserError(
            f"the loss or latent of target {target} is not finite at step {failed_steps[target]}: "
            "start where decode and its gradient are finite, or lower the learning rate"
        )


def optimize_latents(
    decode: Callable[[Any], Any],
    targets: Any,
    initial: Any,
    *,
    optimizer: optax.GradientTransformation,
    steps: int,
    loss: Callable[..., jax.Array] | None = None,
    key: jax.Array | None = None,
) -> tuple[Inversion, jax.Array]:
    """`invert` with no call to the host, which would keep a program out of JAX's cache.

    It also returns each example's first step that was not finite, or 0.
    """
    check_count("steps", steps, least=0)
    targets, initial = (
        arguments.as_arrays("targets", targets),
        arguments.as_floats("initial", initial),
    )
    count, given = (
        arguments.count_examples(*x) for x in (("targets", targets), ("initial", initial))
    )
    if given != count:
        raise UserError(f"initial has {given} examples and targets has {count}: give one for each")
    optimizer = descent.as_optimizer(optimizer)

    def invert_one(example: tuple[Any, Any]) -> tuple[Inversion, jax.Array]:
        start, target = example

        def error(latent: Any, step_key: jax.Array) -> jax.Array:
            if loss is None:
                return _mean_squared_error(decode(latent), target)
            more = () if key is None else (step_key,)
            return arguments.as_scalar("loss", loss(decode(latent), target, *more))

        def step(carry: Any, step_key: jax.Array) -> tuple[Any, jax.Array]:
            latent, state, value = descent.descend(
                {"latent": optimizer}, lambda latent: error(latent["latent"], step_key), *carry
            )
            leaves = jax.tree.leaves((value, latent))
            return (latent, state), jnp.stack([jnp.isfinite(x).all() for x in leaves]).all()

        keys = None if key is None else jax.random.split(key, steps)
        first = {"latent": start}, {"latent": optimizer.init(start)}
        (last, state), finite = jax.lax.scan(step, first, keys, steps)
        latent = descent.final_params(last["latent"], state)
        value = error(latent, key)  # type: ignore[arg-type]
        finite = jnp.append(finite, jnp.isfinite(value))
        return Inversion(latent, value), jnp.where(finite.all(), 0, finite.argmin() + 1)

    # A new function each time, so that nothing which `decode` closes over can go stale.
    return jax.jit(lambda examples: map_examples(invert_one, examples))((initial, targets))


def _mean_squared_error(estimate: Any, target: Any) -> jax.Array:
    found, wanted = (jax.tree.map(jnp.shape, x) for x in (estimate, target))
    if found != wanted:
        raise UserError(
            f"decode gives the shape {found} and each of targets has {wanted}: make them agree, "
            "or pass a loss"
        )
    errors = jax.tree.leaves(jax.tree.map(lambda a, b: abs(a - b) ** 2, estimate, target))
    return jnp.stack([x.sum() for x in errors]).sum() / sum(x.size for x in errors)


def adam_by_leaf(rates: Any, schedule: Any, **options: float) -> optax.GradientTransformation:
    """Adam with a rate for each leaf: about how far it moves in a step while `schedule` is 1."""
    return optax.chain(
        optax.adam(schedule, **options),
        optax.stateless(lambda change, _: jax.tree.map(jnp.multiply, rates, change)),
    )


def cosine_adam(rates: Any, steps: int) -> optax.GradientTransformation:
    """`adam_by_leaf` under a cosine decay."""
    return adam_by_leaf(rates, optax.cosine_decay_schedule(1.0, max(steps, 1)))


def conjugate_gradients() -> optax.GradientTransformationExtraArgs:
    """For `invert` on a quadratic loss, where it needs no rate (Hestenes and Stiefel, 1952)."""

    def init(latent: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, latent), jnp.ones(())

    def update(gradient: Any, state: Any, latent: Any, *, value_fn: Any, **_: Any) -> Any:
        before, old_square = state
        square = optax.tree.vdot(gradient, gradient)
        share = square / (old_square + _TINY)
        direction = jax.tree.map(lambda d, g: share * d - g, before, gradient)

        def slope_at(point: Any) -> jax.Array:
            return jax.jvp(value_fn, (point,), (direction,))[1]

        curvature = jax.jvp(slope_at, (latent,), (direction,))[1]
        length = -optax.tree.vdot(gradient, direction) / (curvature + _TINY)
        return optax.tree.scale(length, direction), (direction, square)

    return optax.GradientTransformationExtraArgs(init, update)


def invert_one(decode: Callable[[Any], Any], target: Any, initial: Any, **options: Any) -> Any:
    """The latent that `invert` finds for a single example."""
    batch = jax.tree.map(lambda x: jnp.asarray(x)[None], (target, initial))
    return jax.tree.map(lambda x: x[0], optimize_latents(decode, *batch, **options)[0].latents)
