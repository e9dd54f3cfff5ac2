"""One step of any optimiser of Optax, some of which ask for more than the gradient."""

from collections.abc import Callable
from typing import Any

import jax
import optax
from optax import contrib

from neurosynth_jax.errors import UserError


def as_optimizer(optimizer: Any) -> optax.GradientTransformationExtraArgs:
    """The same optimiser, for plain parameters and with any extra arguments."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise UserError(f"optimizer is {optimizer!r:.40}: give one such as optax.adam(1e-3)")
    optimizer = optax.with_extra_args_support(optimizer)
    is_lookahead = optimizer.init.__qualname__.startswith("lookahead.")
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
    optimizer: optax.GradientTransformationExtraArgs,
    losses: Callable[[Any], tuple[jax.Array, Any]],
    params: Any,
    optimizer_state: Any,
    *,
    axis_name: str | None = None,
) -> tuple[Any, Any, jax.Array, Any]:
    """A step on the mean of `losses(params)`, which returns [examples] and anything else.

    The mean includes the devices of `axis_name`. Returns the next parameters and state, and the
    loss and that other output from before the step.
    """

    def over_devices(tree: Any) -> Any:
        return jax.lax.pmean(tree, axis_name) if axis_name else tree

    def own_loss(params: Any) -> tuple[jax.Array, Any]:
        values, aux = losses(params)
        return values.mean(), aux

    @jax.custom_jvp
    def shared(params: Any) -> Any:  # Its gradient is the mean over devices.
        return params

    shared.defjvp(lambda primals, tangents: (primals[0], over_devices(tangents[0])))

    def loss(params: Any) -> jax.Array:
        return over_devices(own_loss(shared(params))[0])

    (value, aux), grads = jax.value_and_grad(own_loss, has_aux=True)(params)
    value, grads = over_devices((value, optax.tree.conj(grads)))
    extra = {"value": value, "grad": grads, "value_fn": loss}
    if _find(optimizer_state, contrib.HutchinsonState):  # Each refuses what the others need.
        extra["obj_fn"] = loss
    if _find(optimizer_state, contrib.SAMState):
        extra = {"grad_fn": lambda params, _: jax.grad(loss)(params)}
    if _find(optimizer_state, contrib.DifferentiallyPrivateAggregateState):  # Clips each example.
        grads = jax.jacrev(lambda params: losses(params)[0])(params)
        grads = jax.lax.all_gather(grads, axis_name, tiled=True) if axis_name else grads
    updates, optimizer_state = optimizer.update(grads, optimizer_state, params, **extra)
    return optax.apply_updates(params, updates), optimizer_state, value, aux


def final_params(params: Any, optimizer_state: Any) -> Any:
    """The parameters to use. A schedule-free optimiser takes its gradients at other ones."""
    state = _find(optimizer_state, contrib.ScheduleFreeState)
    return contrib.schedule_free_eval_params(state, params) if state else params


def _find(state: Any, kind: type) -> Any:
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kind))
    return next((node for node in nodes if isinstance(node, kind)), None)
