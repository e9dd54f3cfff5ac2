"""Spreading a batch over devices so that the result does not depend on how many there are."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.errors import UserError

AXIS = "devices"


def choose_devices(batch_size: int) -> list[Any]:
    """As many devices as share the batch evenly."""
    available = sorted(jax.devices(), key=lambda device: device.process_index)
    if jax.process_count() > 1 and batch_size % len(available):
        raise UserError(
            f"train.batch_size is {batch_size}: on several hosts, use a multiple of their "
            f"{len(available)} devices"
        )
    return available[: max(n for n in range(1, len(available) + 1) if batch_size % n == 0)]


def describe_devices(batch_size: int) -> str:
    used, available = choose_devices(batch_size), jax.device_count()
    text = f"{len(used)} × {used[0].device_kind}"
    if jax.process_count() > 1:
        text += f" on {jax.process_count()} hosts"
    if len(used) < available:
        text += f" of {available} (a train.batch_size that is a multiple of {available} uses all)"
    return text


def shardings(on: Sequence[Any], *, axis: int = 0) -> tuple[jax.NamedSharding, jax.NamedSharding]:
    """For what every device holds whole, and for what they share by an axis of examples."""
    mesh = jax.sharding.Mesh(np.array(on), (AXIS,))
    return jax.NamedSharding(mesh, jax.P()), jax.NamedSharding(mesh, jax.P(*[None] * axis, AXIS))


def place(share: Any, sharding: jax.NamedSharding) -> Any:
    """Whole arrays on the devices, from each host's share of them."""
    if jax.process_count() == 1:
        return jax.device_put(share, sharding)
    return jax.tree.map(lambda x: jax.make_array_from_process_local_data(sharding, x), share)


def example_keys(key: jax.Array, examples: int) -> jax.Array:
    """Inside an update: a key for each of this device's examples, by its place in the batch."""
    places = jax.lax.axis_index(AXIS) * examples + jnp.arange(examples)
    return jax.vmap(jax.random.fold_in, in_axes=(None, 0))(key, places)


def mean_over_devices(tree: Any) -> Any:
    return jax.lax.pmean(tree, AXIS)


def own_share(whole: jax.Array, examples: int) -> jax.Array:
    """Inside an update: this device's rows of what has one for each example of the batch."""
    return jax.lax.dynamic_slice_in_dim(whole, jax.lax.axis_index(AXIS) * examples, examples)


def gather_batch(tree: Any) -> Any:
    """Inside an update: every device's examples, in the order of the batch."""
    return jax.lax.all_gather(tree, AXIS, tiled=True)
