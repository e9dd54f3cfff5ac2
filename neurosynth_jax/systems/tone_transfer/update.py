"""One training step: Adam on the multi-scale spectral loss, and the held-out loss."""

import dataclasses
import functools
import math
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import optax

from neurosynth_jax.dsp.convolution import convolve
from neurosynth_jax.errors import check_range
from neurosynth_jax.instrument.ranges import Range
from neurosynth_jax.losses.spectral import band_divergence, ddsp_sizes, multi_scale_spectral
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
    filter_rate: float = 0.0
    decay_steps: int = 0

    def __post_init__(self) -> None:
        for name in ("learning_rate", "room_rate", "clip_norm", "filter_rate", "decay_steps"):
            check_range(f"optimizer.{name}", getattr(self, name), 0, math.inf)
        check_range("optimizer.decay", self.decay, 1e-9, 1)
        check_range("optimizer.averaging", self.averaging, 0, 0.99999)

    def _schedule(self, rate: float) -> optax.Schedule:
        if self.decay_steps and rate:
            return optimizers.warm_cosine(rate, self.decay_steps)
        return optax.exponential_decay(rate, 10_000, self.decay)

    def build(self, names: Collection[str]) -> optax.GradientTransformation:
        """For the parts of the weights that have these names."""
        by_name = {
            "decoder": optax.adam(self._schedule(self.learning_rate)),
            "room": optax.adam(self._schedule(self.room_rate)),
            "filters": optax.adam(self._schedule(self.filter_rate)),
        }
        return optax.chain(
            optax.clip_by_global_norm(self.clip_norm),
            optax.partition({name: by_name[name] for name in names}, {x: x for x in names}),
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Objective:
    """The `objective` section of the config."""

    pitch_jitter: float = 0.0
    loudness_jitter_db: float = 0.0
    band_weight: float = 0.0
    smoothness: float = 0.0
    restore_dynamics: bool = False

    def __post_init__(self) -> None:
        for name in ("pitch_jitter", "loudness_jitter_db", "band_weight", "smoothness"):
            check_range(f"objective.{name}", getattr(self, name), 0, 100)


@dataclasses.dataclass(frozen=True, eq=False)
class Trainer:
    settings: Settings
    optimizer: Optimizer
    ranges: dict[str, Any]
    held_out: dict[str, Any]  # A batch.
    review_every: int
    objective: Objective = dataclasses.field(default_factory=Objective)

    @functools.partial(jax.jit, static_argnums=0)
    def initial_state(self, seed: int) -> State:
        weights = model.initial_weights(self.settings, jax.random.key(seed))
        return {
            "weights": weights,
            "average": weights,
            "optimizer": self.optimizer.build(weights).init(weights),
            "step": jnp.int32(0),
            "review": stopping.first_validation(weights),
        }

    def _example_loss(self, shared: Any, _: Any, example: Any) -> jax.Array:
        settings, (weights, response) = self.settings, shared
        ranges = jax.tree.map(jnp.asarray, self.ranges)
        pitch, loudness, hop = example["pitch"], example["loudness"], settings.hop
        heard = example["heard"] + example["jitter"][None]
        outputs, _ = model.decode(settings, weights["decoder"], ranges, heard[:, 0], heard[:, 1])
        outputs = outputs[-len(pitch) :]
        spectrum = model.to_spectrum(
            settings, weights | {"ranges": ranges}, outputs, pitch, loudness, with_rumble=True
        )
        shape = (len(pitch), settings.noise_size)
        white = jax.random.uniform(example["key"], shape, minval=-1, maxval=1)
        _, dry = model.synthesize(settings, model.silent_synths(settings), pitch, spectrum, white)
        wet = jnp.pad(dry, (0, hop)) if response is None else convolve(dry, response)
        wet = wet[hop : hop + len(dry)]

        weight = example["weight"]
        ramps = jnp.diff(weight, append=weight[-1:])[:, None] * (jnp.arange(hop) / hop)[None]
        gain = 10 ** ((model.REFERENCE_DB - Range(*ranges["loudness"]).median) / 20)
        mask = gain * (weight[:, None] + ramps).reshape(-1)
        target = example["audio"].reshape(-1)
        sizes = ddsp_sizes(settings.sample_rate)
        loss = multi_scale_spectral(mask * wet, mask * target, sizes=sizes)
        if band_weight := self.objective.band_weight:
            loss += band_weight * band_divergence(mask * wet, mask * target, size=sizes[2])
        return loss

    def batch_loss(
        self,
        weights: Any,
        batch: Any,
        room_key: jax.Array,
        keys: jax.Array,
        *,
        regularize: bool = True,
    ) -> Any:
        weights, objective = dict(weights), self.objective
        room = weights.pop("room", None)
        response = room and model.room_response(self.settings, room, room_key)
        spreads = regularize * jnp.array([objective.pitch_jitter, objective.loudness_jitter_db])
        offsets = jax.vmap(
            lambda key: spreads * jax.random.normal(jax.random.fold_in(key, 1), (2,))
        )
        examples = batch | {"key": keys, "jitter": offsets(keys)}
        loss = sum_losses(self._example_loss, (weights, response), None, examples) / len(keys)
        if "filters" in weights and regularize:
            # This also fills the gaps between the frequencies that the recorded harmonics have.
            loss += objective.smoothness * jnp.sum(jnp.diff(weights["filters"]["harmonics"]) ** 2)
        return loss

    def _held_out_loss(self, weights: Any) -> jax.Array:
        key = jax.random.key(0)
        keys = jax.random.split(key, len(self.held_out["pitch"]))
        return self.batch_loss(weights, self.held_out, key, keys, regularize=False)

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
            self.optimizer.build(gradient), state["weights"], state["optimizer"], gradient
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
