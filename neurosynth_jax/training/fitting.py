"""`fit`: the training loop, for a loss of one's own."""

import contextlib
import dataclasses
import hashlib
import itertools
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax.datasets.batches import batch_rows
from neurosynth_jax.errors import check_count, check_seed
from neurosynth_jax.files import PathLike
from neurosynth_jax.training import arguments, descent, devices, hosts, loop, run_folder, tracing


def fit(
    loss: Callable[[Any, Any, jax.Array], jax.Array],
    params: Any,
    data: Any,
    *,
    optimizer: optax.GradientTransformation,
    steps: int,
    batch_size: int,
    workdir: PathLike | None = None,
    seed: int = 0,
    assume_same: bool = False,
) -> Any:
    """Trains `params` on the mean loss of shuffled batches, in the loop that every system uses.

    A batch is shared among as many devices as divide it. A loss that stops being finite raises
    `UserError`.

    Args:
        loss: `loss(params, example, key)`, a scalar for one example. `key` is new each time.
        params: A pytree of float arrays.
        data: A pytree of [examples, ...] arrays.
        optimizer: From Optax.
        steps: In all, counting those of a run that is resumed.
        batch_size: Examples in a step. It may be more than there are.
        workdir: A folder for checkpoints and metrics.jsonl. The same call then resumes, and a
            larger `steps` continues. Any other difference is refused by name, be it in the data,
            the initial `params`, or what `loss` and `optimizer` compute.
        seed: Of the batches and the keys.
        assume_same: Resumes although those last three differ, as they may under another JAX.

    Returns:
        The trained `params`.

    >>> loss = lambda level, example, key: (level - example) ** 2
    >>> data = jnp.array([1.0, 3.0])
    >>> level = ns.fit(loss, 0.0, data, optimizer=optax.sgd(0.25), steps=30, batch_size=2)
    >>> round(float(level), 3)
    2.0
    """
    check_count("steps", steps)
    check_count("batch_size", batch_size)
    check_seed(seed, "seed")
    params, optimizer = arguments.as_floats("params", params), descent.as_optimizer(optimizer)
    data = jax.device_get(arguments.as_arrays("data", data))
    count = arguments.count_examples("data", data)

    def example_loss(params: Any, example: Any, key: jax.Array) -> jax.Array:
        return arguments.as_scalar("loss", loss(params, example, key))

    def update(state: Any, batch: Any, key: jax.Array) -> tuple[Any, dict[str, jax.Array]]:
        keys = devices.example_keys(key, len(jax.tree.leaves(batch)[0]))

        def losses(params: Any) -> tuple[jax.Array, None]:
            return jax.vmap(example_loss, (None, 0, 0))(params, batch, keys), None

        trained, after, value, _ = descent.descend(
            optimizer, losses, state["params"], state["optimizer"], axis_name=devices.AXIS
        )
        return {"params": trained, "optimizer": after}, {"loss": value}

    def batches(first_step: int) -> Iterator[Any]:
        for step in itertools.count(first_step):
            rows = batch_rows(step, examples=count, batch_size=batch_size, seed=seed)
            yield jax.tree.map(lambda x, rows=rows: x[rows[hosts.share_of_batch(batch_size)]], data)

    train = loop.train_config()
    train.update(steps=int(steps), batch_size=int(batch_size))
    folder = None if workdir is None else Path(workdir).expanduser()
    with contextlib.ExitStack() as stack:
        if folder:
            config = ConfigDict({"seed": int(seed), "train": train, "params": _shapes(params)})
            example = jax.tree.map(lambda x: x[0], data)
            code = _digests(example_loss, optimizer, params, example)
            stack.enter_context(
                run_folder.claim(
                    folder, "fit", config, _Arrays(data), code=code, assume_same=assume_same
                )
            )
        state = {"params": params, "optimizer": optimizer.init(params)}
        stages = [loop.Stage("fit", steps, update, batches)]
        try:
            state, _ = loop.train(
                state, stages, train, workdir=folder, seed=seed, when_done="more steps go on"
            )
        except SystemExit as stop:  # In a notebook, Ctrl-C should end the cell and not the kernel.
            raise KeyboardInterrupt if stop.code == 128 + signal.SIGINT else stop from None
    return descent.final_params(*jax.device_put((state["params"], state["optimizer"])))


def _digests(loss: Any, optimizer: Any, params: Any, example: Any) -> dict[str, str]:
    def losses(params: Any) -> tuple[jax.Array, None]:
        return jnp.stack([jnp.sum(abs(x) ** 2) for x in jax.tree.leaves(params)]), None

    def first_step(params: Any) -> Any:
        return descent.descend(optimizer, losses, params, optimizer.init(params))

    gradient = jax.value_and_grad(loss)
    return {
        "the loss": tracing.digest_of_trace(gradient, params, example, jax.random.key(0)),
        "the optimizer or its learning rate": tracing.digest_of_trace(first_step, params),
        "the initial params": tracing.digest_of_values(jax.tree.leaves(params)),
    }


def _shapes(tree: Any) -> str:
    leaves = jax.tree.leaves_with_path(tree)
    digest = hashlib.sha256(repr([(jax.tree_util.keystr(k), x.shape) for k, x in leaves]).encode())
    return f"{sum(x.size for _, x in leaves)} numbers in the layout {digest.hexdigest()[:8]}"


@dataclasses.dataclass(frozen=True)
class _Arrays:
    """A pytree of data, as a run folder records it."""

    tree: Any

    @property
    def names(self) -> list[str]:
        leaves = jax.tree.leaves_with_path(self.tree)
        return [f"data{jax.tree_util.keystr(path)} of shape {x.shape}" for path, x in leaves]

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.names).encode())
        for leaf in jax.tree.leaves(self.tree):
            digest.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()
