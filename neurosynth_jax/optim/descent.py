"""One step of any optimiser of Optax, some of which ask for more than the gradient."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from optax import contrib

from neurosynth_jax.errors import UserError
from neurosynth_jax.optim._one_pass import elsewhere

Networks = dict[str, Any]  # Parameters, or optimisers' states, by the network's name.


def as_optimizer(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """The same optimiser, for plain parameters and with any extra arguments."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise UserError(f"optimizer is {optimizer!r:.40}: give one such as optax.adam(1e-3)")
    optimizer = optax.with_extra_args_support(optimizer)
    is_lookahead = getattr(optimizer.init, "__qualname__", "").startswith("lookahead.")
    return _with_slow_params_in_state(optimizer) if is_lookahead else optimizer


def _with_slow_params_in_state(lookahead: Any) -> optax.GradientTransformationExtraArgs:
    def init(params: Any) -> Any:
        return lookahead.init(optax.LookaheadParams.init_synced(params)), params

    def update(grads: Any, state: Any, params: Any, **_: Any) -> Any:
        inner, slow = state
        updates, inner = lookahead.update(grads, inner, optax.LookaheadParams(params, slow))
        return updates.fast, (inner, optax.apply_updates(slow, updates.slow))

    return optax.GradientTransformationExtraArgs(init, update)


def descend(
    optimizers: Mapping[str, Any],
    loss: Callable[[Networks], Any],
    params: Networks,
    states: Networks,
    *,
    axis_name: str | None = None,
    clip_norm: float = 0,
) -> tuple[Networks, Networks, Any]:
    """A step of each network that has one of the `optimizers`, on the mean of `loss(params)`.

    That returns a scalar or [examples], alone or as the first of a tuple. The mean includes the
    devices of `axis_name`. Returns the next parameters and states, and what `loss` returned.
    """

    def over_devices(tree: Any) -> Any:
        return jax.lax.pmean(tree, axis_name) if axis_name else tree

    def losses(trained: Networks) -> tuple[jax.Array, Any]:
        output = loss(params | trained)
        return jnp.atleast_1d(output[0] if isinstance(output, tuple) else output), output

    def own_loss(trained: Networks) -> tuple[jax.Array, Any]:
        values, output = losses(trained)
        return values.mean(), output

    @jax.custom_jvp
    def shared(weights: Any) -> Any:  # Its gradient is the mean over devices.
        return weights

    shared.defjvp(lambda primals, tangents: (primals[0], over_devices(tangents[0])))

    def step(name: str, grads: Any) -> tuple[Any, Any]:
        def value_fn(weights: Any) -> jax.Array:
            with elsewhere():
                return over_devices(own_loss({name: shared(weights)})[0])

        extra = {"value": value, "grad": grads, "value_fn": value_fn}
        if _find(states[name], contrib.HutchinsonState):  # Each refuses what the others need.
            extra["obj_fn"] = value_fn
        if _find(states[name], contrib.SAMState):
            extra = {"grad_fn": lambda weights, _: jax.grad(value_fn)(weights)}
        if _find(states[name], contrib.DifferentiallyPrivateAggregateState):  # Of each example.
            grads = jax.jacrev(lambda weights: losses({name: weights})[0])(params[name])
            grads = jax.lax.all_gather(grads, axis_name, tiled=True) if axis_name else grads
        optimizer = as_optimizer(optimizers[name])
        updates, state = optimizer.update(grads, states[name], params[name], **extra)
        return optax.apply_updates(params[name], updates), state

    trained = {name: params[name] for name in optimizers}
    (value, output), grads = jax.value_and_grad(own_loss, has_aux=True)(trained)
    value, grads = over_devices((value, optax.tree.conj(grads)))
    if clip_norm:
        grads = optax.clip_by_global_norm(clip_norm).update(grads, optax.EmptyState())[0]
    after = {name: step(name, grads[name]) for name in optimizers}
    return (
        params | {name: weights for name, (weights, _) in after.items()},
        states | {name: state for name, (_, state) in after.items()},
        output,
    )


def final_params(params: Any, optimizer_state: Any) -> Any:
    """The parameters to use. A schedule-free optimiser takes its gradients at other ones."""
    state = _find(optimizer_state, contrib.ScheduleFreeState)
    return contrib.schedule_free_eval_params(state, params) if state else params


def _find(state: Any, kind: type) -> Any:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return next((node for node in nodes if isinstance(node, kind)), None)
