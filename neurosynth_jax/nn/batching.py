"""Running a function of one example over a batch, in the way that suits the platform.

Accelerators want many examples at once. A CPU is faster with one example at a time, whose
activations stay in its cache, and its memory then does not grow with the batch.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from neurosynth_jax.compilation import by_platform

ExampleLoss = Callable[[Any, Any, Any], jax.Array]
_MOST_AT_ONCE, _BYTES = 32, 15 * 10**9  # At the papers' sizes, so many fit in so much memory.
_CHUNK_POINTS = 1000  # The activations of this many stay in a CPU's cache.
_OVERLAP = 2  # One chunk's products fill the cores while another's sines run.


def map_examples(function: Callable[[Any], Any], batch: Any, *, overlap: int = 1) -> Any:
    """`jax.vmap(function)(batch)`. A CPU may work on `overlap` examples side by side."""

    def in_turn(batch: Any) -> Any:
        return jax.lax.scan(lambda _, one: (None, function(one)), None, batch, unroll=overlap)[1]

    if len(jax.tree.leaves(batch)[0]) == 1:  # Then one form serves, with no loop.
        return jax.tree.map(lambda x: x[None], function(jax.tree.map(lambda x: x[0], batch)))
    return by_platform(batch, cpu=in_turn, default=jax.vmap(function))


def map_chunks(function: Callable[[jax.Array], jax.Array], points: jax.Array) -> jax.Array:
    """`function(points)` for a function that treats each of [points, ...] on its own."""
    count = -(-len(points) // _CHUNK_POINTS)
    padded = jnp.pad(points, [(0, -len(points) % count)] + [(0, 0)] * (points.ndim - 1))
    outputs = map_examples(function, padded.reshape(count, -1, *points.shape[1:]), overlap=_OVERLAP)
    return outputs.reshape(-1, *outputs.shape[2:])[: len(points)]


def also_unbatched(*, rank: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Lets a method on batches take one example, whose first argument then has `rank` axes."""

    def decorate(method: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(method)
        def call(self: Any, *arrays: jax.Array, **options: Any) -> Any:
            if arrays[0].ndim > rank:
                return method(self, *arrays, **options)
            outputs = method(self, *(x[None] for x in arrays), **options)
            return jax.tree.map(lambda x: x[0], outputs)

        call.takes_batches = True  # type: ignore[attr-defined]
        return call

    return decorate


def apply_to_batch(module: Any, params: Any, *batch: jax.Array) -> Any:
    """A module that is written for one example, on [examples, ...] arrays."""
    apply = functools.partial(module.apply, {"params": params})
    return (apply if hasattr(module.__call__, "takes_batches") else jax.vmap(apply))(*batch)


def sum_losses(loss: ExampleLoss, shared: Any, own: Any, data: Any) -> jax.Array:
    """The sum over examples of `loss(shared, own[i], data[i])`.

    Differentiable in reverse mode with respect to `shared` and `own`; `data` counts as constant.
    `loss` must not close over anything that is being differentiated.
    """
    return by_platform(
        shared,
        own,
        data,
        cpu=functools.partial(sum_in_turn, loss),
        default=functools.partial(sum_in_groups, loss),
    )


def sum_in_groups(
    loss: ExampleLoss, shared: Any, own: Any, data: Any, *, most: int | None = None
) -> jax.Array:
    """Accumulates the gradient over groups of at most `most` examples, which bounds the memory."""
    memory = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0)
    most = most or _MOST_AT_ONCE * max(memory // _BYTES, 1)
    count = len(jax.tree.leaves((own, data))[0])
    if count <= most:
        return sum_at_once(loss, shared, own, data)
    # Equal groups, since a remainder would be compiled again.
    size = max(n for n in range(1, most + 1) if count % n == 0)
    groups = jax.tree.map(lambda x: x.reshape(count // size, size, *x.shape[1:]), (own, data))
    return sum_in_turn(functools.partial(sum_at_once, loss), shared, *groups)


def sum_at_once(loss: ExampleLoss, shared: Any, own: Any, data: Any) -> jax.Array:
    return jax.vmap(loss, in_axes=(None, 0, 0))(shared, own, data).sum()


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def sum_in_turn(loss: ExampleLoss, shared: Any, own: Any, data: Any) -> jax.Array:
    return jax.lax.map(lambda example: loss(shared, *example), (own, data)).sum()


def _sum_and_gradients(loss: ExampleLoss, shared: Any, own: Any, data: Any) -> tuple[Any, Any]:
    # Each example's backward pass follows its forward pass at once. Differentiating the loop
    # instead would keep the activations of the whole batch.
    def visit(total: Any, example: Any) -> tuple[Any, Any]:
        value, (shared_grads, own_grads) = jax.value_and_grad(loss, argnums=(0, 1))(
            shared, *example
        )
        return jax.tree.map(jnp.add, total, shared_grads), (value, own_grads)

    zeros = jax.tree.map(jnp.zeros_like, shared)
    shared_grads, (values, own_grads) = jax.lax.scan(visit, zeros, (own, data))
    return values.sum(), (shared_grads, own_grads)


def _scale_gradients(_: ExampleLoss, grads: Any, cotangent: jax.Array) -> tuple[Any, ...]:
    return *jax.tree.map(lambda grad: cotangent * grad, grads), None


sum_in_turn.defvjp(_sum_and_gradients, _scale_gradients)
