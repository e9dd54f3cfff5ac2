"""One training step: Adam on the multi-scale spectral loss, and the held-out loss."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax

from neurosynth_jax.dsp.convolution import convolve
from neurosynth_jax.errors import check_range
from neurosynth_jax.instrument.ranges import Range
from neurosynth_jax.losses.spectral import ddsp_sizes, multi_scale_spectral
from neurosynth_jax.nn.batching import sum_losses
from neurosynth_jax.systems.tone_transfer import model
from neurosynth_jax.systems.tone_transfer.settings import Settings
from neurosynth_jax.training import devices, optimizers, stopping

State = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The `optimizer` section of configs/tone_transfer.py, which explains each value."""

    learning_rate: float
    room_rate: float
    decay: float
    clip_norm: float
    averaging: float

    def __post_init__(self) -> None:
        for name in ("learning_rate", "room_rate", "clip_norm"):
            check_range(f"optimizer.{name}", getattr(self, name), 0, math.inf)
        check_range("optimizer.decay", self.decay, 1e-9, 1)
        check_range("optimizer.averaging", self.averaging, 0, 0.99999)

    def build(self) -> optax.GradientTransformation:
        optimizers_by_name = {
            name: optax.adam(optax.exponential_decay(rate, 10_000, self.decay))
            for name, rate in (("decoder", self.learning_rate), ("room", self.room_rate))
        }
        return optax.chain(
            optax.clip_by_global_norm(self.clip_norm),
            optax.partition(optimizers_by_name, {name: name for name in optimizers_by_name}),
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Trainer:
    settings: Settings
    optimizer: Optimizer
    ranges: dict[str, Any]
    held_out: dict[str, Any]  # A batch.
    review_every: int

    @functools.partial(jax.jit, static_argnums=0)
    def initial_state(self, seed: int) -> State:
        weights = model.initial_weights(self.settings, jax.random.key(seed))
        return {
            "weights": weights,
            "average": weights,
            "optimizer": self.optimizer.build().init(weights),
            "step": jnp.int32(0),
            "review": stopping.first_validation(weights),
        }

    def _example_loss(self, shared: Any, _: Any, example: Any) -> jax.Array:
        settings, (decoder, response) = self.settings, shared
        ranges = jax.tree.map(jnp.asarray, self.ranges)
        pitch, loudness, hop = example["pitch"], example["loudness"], settings.hop
        outputs, _ = model.decode(settings, decoder, ranges, pitch, loudness)
        spectrum = model.to_spectrum(settings, ranges, outputs, pitch, loudness, with_rumble=True)
        white = jax.random.uniform(example["key"], (len(pitch), hop), minval=-1, maxval=1)
        _, dry = model.synthesize(settings, model.silent_synths(settings), pitch, spectrum, white)
        wet = convolve(dry, response)[hop : hop + len(dry)]

        weight = example["weight"]
        ramps = jnp.diff(weight, append=weight[-1:])[:, None] * (jnp.arange(hop) / hop)[None]
        gain = 10 ** ((model.REFERENCE_DB - Range(*ranges["loudness"]).median) / 20)
        mask = gain * (weight[:, None] + ramps).reshape(-1)
        target = example["audio"].reshape(-1)
        sizes = ddsp_sizes(settings.sample_rate)
        return multi_scale_spectral(mask * wet, mask * target, sizes=sizes)

    def batch_loss(self, weights: Any, batch: Any, room_key: jax.Array, keys: jax.Array) -> Any:
        response = model.room_response(self.settings, weights["room"], room_key)
        shared, examples = (weights["decoder"], response), batch | {"key": keys}
        return sum_losses(self._example_loss, shared, None, examples) / len(keys)

    def _held_out_loss(self, weights: Any) -> jax.Array:
        key = jax.random.key(0)
        keys = jax.random.split(key, len(self.held_out["pitch"]))
        return self.batch_loss(weights, self.held_out, key, keys)

    def __call__(
        self, state: State, batch: dict[str, jax.Array], key: jax.Array
    ) -> tuple[State, dict[str, jax.Array]]:
        """A `Stage.update` for batches from `Frames.take`."""
        room_key, noise_key = jax.random.split(key)
        keys = devices.example_keys(noise_key, len(batch["pitch"]))
        loss, gradient = jax.value_and_grad(self.batch_loss)(
            state["weights"], batch, room_key, keys
        )
        weights, optimizer = optimizers.apply_gradient(
            self.optimizer.build(), state["weights"], state["optimizer"], gradient
        )
        step = state["step"] + 1
        memory = optimizers.average_memory(self.optimizer.averaging, step)
        average = optax.incremental_update(weights, state["average"], 1 - memory)
        review = stopping.validate(
            state["review"], average, step, self._held_out_loss, every=self.review_every
        )
        state = {"weights": weights, "average": average, "optimizer": optimizer}
        measured = {"loss": loss, "held_out_loss": review["loss"]}
        return state | {"step": step, "review": review}, measured
