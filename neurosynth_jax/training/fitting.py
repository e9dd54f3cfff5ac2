"""Training any pytree of parameters on a loss of one example."""

import contextlib
import dataclasses
import hashlib
import signal
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax.datasets.batches import batch_rows
from neurosynth_jax.datasets.crops import Dataset
from neurosynth_jax.errors import UserError, check_count, check_range, check_seed
from neurosynth_jax.files import PathLike
from neurosynth_jax.optim import arguments, descent
from neurosynth_jax.training import buckets, digests, hosts, loop, run_folder
from neurosynth_jax.training.configs import TRAIN_DEFAULTS
from neurosynth_jax.training.precision import check as check_precision
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Batch, Metrics, State, System
from neurosynth_jax.training.trainer import Trainer

Loss = Callable[[Any, Any, jax.Array], Any]
_PREVIEWS = 20  # In a run.


def fit(
    loss: Loss,
    params: Any,
    data: Any,
    *,
    optimizer: optax.GradientTransformation,
    steps: int,
    batch_size: int,
    validation: Any = None,
    ema: float | None = None,
    precision: str = "auto",
    preview: Callable[[Any], Any] | None = None,
    sample_rate: int | None = None,
    workdir: PathLike | None = None,
    seed: int = 0,
    assume_same: bool = False,
) -> Any:
    """Trains `params` on the mean loss of shuffled batches, in the loop that every system uses.

    Each batch is spread over as many devices as divide it, which changes the result only by
    rounding. A loss that stops being finite raises `UserError`.

    Args:
        loss: Maps `params`, one example and a fresh random key to a scalar, or to that and a dict
            of other scalars to log.
        params: Any pytree of float arrays.
        data: From `datasets.load`, or any pytree of [examples, ...] arrays.
        optimizer: From Optax.
        steps: In all, counting those of a run that is resumed.
        batch_size: Examples in a step. It may be more than there are.
        validation: Like `data`. The loss and its metrics are measured on all of it, twenty times.
        ema: The decay of a moving average of `params`, which is then validated and returned.
        precision: Of matrix products' factors, "float32" or "bfloat16". "auto" is that of the run
            in `workdir`, or else float32.
        preview: Maps `params` to audio [samples], or a dict of such, for TensorBoard.
        sample_rate: Of that audio; by default the data set's.
        workdir: A folder or bucket for checkpoints and curves. The same call then resumes, and a
            larger `steps` continues. Any other difference is refused by name, be it in the data,
            the initial `params`, or what `loss` and `optimizer` compute.
        seed: Of the batches, the crops and the keys.
        assume_same: Resumes although those last three differ, as they may under another JAX.

    Returns:
        The trained `params`.

    >>> def loss(level, audio, key):
    ...     return (level - jnp.sqrt(jnp.mean(audio**2))) ** 2
    >>> notes = jnp.full((10, 100), 0.25)
    >>> round(float(ns.fit(loss, 0.0, notes, optimizer=optax.sgd(0.3), steps=30, batch_size=4)), 3)
    0.25
    """
    check_count("steps", steps)
    check_count("batch_size", batch_size)
    check_seed(seed, "seed")
    check_range("ema", ema or 0, 0, 0.99999)
    check_precision(precision)
    params, optimizer = arguments.as_floats("params", params), descent.as_optimizer(optimizer)
    data = _as_data("data", data, sample_rate)
    is_validated = validation is not None and (not isinstance(validation, Dataset) or validation)
    validation = _as_data("validation", validation, sample_rate) if is_validated else None
    sample_rate = sample_rate or data.sample_rate
    if preview and not (sample_rate and workdir):
        raise UserError("preview writes audio into a workdir: give that, and the sample_rate")
    train = TRAIN_DEFAULTS | {"steps": int(steps), "batch_size": int(batch_size)}
    train |= {"preview_every": max(int(steps) // _PREVIEWS, 1), "ema": float(ema or 0)}
    train["precision"] = "float32" if precision == "auto" else precision
    config = ConfigDict({"seed": int(seed), "train": train, "params": _shapes(params)})
    system = _Fit(config, data, loss, params, optimizer, validation, preview)
    trainer = Trainer(system, sample_rate=sample_rate)
    with contextlib.ExitStack() as stack:
        folder = None
        if workdir is not None:
            folder = stack.enter_context(buckets.local_folder(workdir, run_folder.ENTRIES))
            if precision == "auto" and (
                begun := hosts.on_leader(lambda: run_folder.read_record(folder))
            ):
                config.train.precision = begun["config"]["train"]["precision"]
            options: Any = {"code": system.digests(), "assume_same": assume_same}
            stack.enter_context(run_folder.claim(folder, "fit", config, data, **options))
        try:
            state = trainer.run(folder, when_done="more steps go on", previews_last=True)
        except SystemExit as stop:  # In a notebook, Ctrl-C should end the cell and not the kernel.
            raise KeyboardInterrupt if stop.code == 128 + signal.SIGINT else stop from None
    params = jax.device_put(trainer.kept(state)["params"]["model"])
    if validation:
        print(", ".join(f"{name} {x:.4g}" for name, x in system.validate(params).items()))
    return params


@dataclasses.dataclass(eq=False)
class _Fit(System):
    config: ConfigDict
    data: Any
    loss: Loss
    params: Any
    rule: optax.GradientTransformation
    validation: Any
    make_audio: Callable[[Any], Any] | None

    def __post_init__(self) -> None:
        self._measure = jax.jit(self._batch_losses)

    @property
    def ema_decay(self) -> float:
        return self.config.train.ema

    def init(self, key: jax.Array) -> State:
        return {"params": {"model": self.params}}

    def optimizer(self, network: str) -> optax.GradientTransformation:
        return self.rule

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("fit", self.config.train.steps, self.update, self.batch)]

    def batch(self, step: int, share: slice) -> Batch:
        size, seed = self.config.train.batch_size, self.config.seed
        return self.data.batch(step, share, batch_size=size, seed=seed)

    def _example_loss(self, params: Any, example: Any, key: jax.Array) -> tuple[jax.Array, Metrics]:
        output = self.loss(params, example, key)
        has_metrics = isinstance(output, tuple) and isinstance(output[-1], Mapping)
        value, metrics = output if has_metrics and len(output) == 2 else (output, {})
        if taken := {"loss", "stage", "step"} & metrics.keys():
            raise UserError(f"loss returns a metric named {min(taken)}: give it another name")
        metrics = {name: 1.0 * arguments.as_scalar(name, x) for name, x in metrics.items()}
        value = arguments.as_scalar("loss", value)
        return value, {"loss": value} | metrics

    def _batch_losses(self, params: Any, batch: Batch, keys: jax.Array) -> Any:
        return jax.vmap(self._example_loss, (None, 0, 0))(params, batch, keys)

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        state, (_, metrics) = self.descend(
            state, lambda params: self._batch_losses(params["model"], batch, keys)
        )
        return state, jax.tree.map(jnp.mean, metrics)

    def validate(self, params: Any) -> dict[str, float]:
        """The means over all of the validation data, always with the same crops and keys."""
        count, size, batches = len(self.validation), self.config.train.batch_size, []
        for start in range(0, count, size):
            batch = self.validation.take(np.arange(start, start + size) % count)
            keys = jax.random.split(jax.random.key(start), size)
            batches.append(self._measure(params, batch, keys)[1])
        means = jax.tree.map(lambda *x: float(np.concatenate(x)[:count].mean()), *batches)
        return {f"validation_{name}": mean for name, mean in means.items()}

    def preview(self, state: State) -> Preview:
        params = jax.device_put(state["params"]["model"])
        audio = self.make_audio(params) if self.make_audio else {}
        sounds = audio if isinstance(audio, Mapping) else {"preview": audio}
        return Preview(sounds, self.validate(params) if self.validation else {})

    def digests(self) -> dict[str, str]:
        def first_step(params: Any) -> Any:
            def squares(params: Any) -> jax.Array:
                return jnp.stack([jnp.sum(abs(x) ** 2) for x in jax.tree.leaves(params)])

            states = {"model": self.rule.init(params)}
            return descent.descend({"model": self.rule}, squares, {"model": params}, states)

        def loss(params: Any, example: Any, key: jax.Array) -> jax.Array:
            return self._example_loss(params, example, key)[0]

        example = jax.tree.map(lambda x: x[0], self.data.take([0]))
        inputs = self.params, example, jax.random.key(0)
        return {
            "the loss": digests.of_trace(jax.value_and_grad(loss), *inputs),
            "the optimizer or its learning rate": digests.of_trace(first_step, self.params),
            "the initial params": digests.of_values(jax.tree.leaves(self.params)),
        }


def _shapes(tree: Any) -> str:
    leaves = jax.tree.leaves_with_path(tree)
    digest = hashlib.sha256(repr([(jax.tree_util.keystr(k), x.shape) for k, x in leaves]).encode())
    return f"{sum(x.size for _, x in leaves)} numbers in the layout {digest.hexdigest()[:8]}"


def _as_data(name: str, data: Any, sample_rate: int | None) -> Any:
    if isinstance(data, tuple) and any(isinstance(x, Dataset) for x in data):
        raise UserError(f"{name} is a pair: write train, validation = datasets.load(...)")
    if isinstance(data, Dataset):
        return data
    return _Arrays(name, jax.device_get(arguments.as_arrays(name, data)), sample_rate)


class _Arrays:
    """A pytree of [examples, ...] arrays, with what `fit` uses of a `Dataset`."""

    def __init__(self, name: str, tree: Any, sample_rate: int | None) -> None:
        self._tree, self._count = tree, arguments.count_examples(name, tree)
        self.sample_rate = sample_rate

    def __len__(self) -> int:
        return self._count

    def take(self, rows: Any) -> Batch:
        return jax.tree.map(lambda x: x[np.asarray(rows)], self._tree)

    def batch(self, step: int, share: slice, **options: int) -> Batch:
        return self.take(batch_rows(step, examples=self._count, **options)[share])

    @property
    def names(self) -> list[str]:
        leaves = jax.tree.leaves_with_path(self._tree)
        return [f"data{jax.tree_util.keystr(path)} of shape {x.shape}" for path, x in leaves]

    @property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.names).encode())
        for leaf in jax.tree.leaves(self._tree):
            digest.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()
