"""One training step of the autodecoder: the network by AdaBelief, the latents by plain descent."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax

from neurosynth_jax.errors import check_range
from neurosynth_jax.nn.batching import sum_losses
from neurosynth_jax.systems.pcinr.model import Pcinr
from neurosynth_jax.systems.pcinr.objective import Loss
from neurosynth_jax.training import devices

_INITIAL_LATENT_SPREAD = 1e-3
_PLATEAU_FACTOR = 0.95
_FINAL_RATE_SHARE = 0.03

State = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    learning_rate: float = 1e-5
    latent_rate: float = 0.3
    # The rate falls by 5% after this many epochs without progress; 0 for never.
    plateau_epochs: int = 100
    # A warm-up and a cosine decay over this many steps; 0 for none. It is not train.steps, so
    # that continuing a run leaves the steps already taken as they were.
    decay_steps: int = 0

    def __post_init__(self) -> None:
        for name in ("learning_rate", "latent_rate", "plateau_epochs", "decay_steps"):
            check_range(f"optimizer.{name}", getattr(self, name), 0, math.inf)

    def build(self, steps_per_epoch: int) -> optax.GradientTransformationExtraArgs:
        rate: optax.ScalarOrSchedule = self.learning_rate
        if self.decay_steps:
            low = _FINAL_RATE_SHARE * self.learning_rate
            rate = optax.warmup_cosine_decay_schedule(
                low, self.learning_rate, self.decay_steps // 20, self.decay_steps, low
            )
        parts = [optax.adabelief(rate, eps=1e-16)]
        if self.plateau_epochs:
            parts.append(
                optax.contrib.reduce_on_plateau(
                    _PLATEAU_FACTOR, self.plateau_epochs, accumulation_size=steps_per_epoch
                )
            )
        return optax.chain(*parts)


@dataclasses.dataclass(frozen=True)
class Trainer:
    model: Pcinr
    loss: Loss
    optimizer: Optimizer
    sounds: int
    batch_size: int

    @property
    def _transform(self) -> optax.GradientTransformationExtraArgs:
        return self.optimizer.build(math.ceil(self.sounds / self.batch_size))

    def initial_state(self, seed: int) -> State:
        @jax.jit
        def initialize(key: jax.Array) -> State:
            network_key, latent_key = jax.random.split(key)
            network = self.model.initial_params(network_key)
            shape = (self.sounds, self.model.settings.latent_size)
            latents = _INITIAL_LATENT_SPREAD * jax.random.normal(latent_key, shape)
            return {
                "network": network,
                "latents": latents,
                "optimizer": self._transform.init(network),
            }

        return initialize(jax.random.key(seed))

    def batch_loss(
        self, network: Any, latents: jax.Array, audio: jax.Array, indices: jax.Array
    ) -> jax.Array:
        """The mean loss of [sounds, window] audio at its [sounds, points] indices."""

        def sound_loss(shared: Any, own: Any, data: Any) -> jax.Array:
            return self.loss(functools.partial(self.model.synthesize, shared, own), *data)

        shared, own = self.model.prepare(network, latents)
        return sum_losses(sound_loss, shared, own, (audio, indices)) / len(audio)

    def update(
        self, state: State, batch: dict[str, jax.Array], key: jax.Array
    ) -> tuple[State, dict[str, jax.Array]]:
        """A `Stage.update` for batches of `audio` and its `rows` in the latent table."""
        audio, rows = batch["audio"], batch["rows"]
        window = self.model.settings.window
        keys = devices.example_keys(key, len(rows))
        indices = jax.vmap(lambda key: self.loss.draw_points(key, window))(keys)
        value, (of_network, of_latents) = jax.value_and_grad(self.batch_loss, argnums=(0, 1))(
            state["network"], state["latents"][rows], audio, indices
        )
        value, of_network = devices.mean_over_devices((value, of_network))
        change, optimizer = self._transform.update(
            of_network, state["optimizer"], state["network"], value=value
        )
        # Each device holds the whole table, so it applies every device's rows.
        all_rows, of_latents = devices.gather_batch((rows, of_latents))
        latent_step = self.optimizer.latent_rate * len(rows) / len(all_rows)
        state = {
            "network": optax.apply_updates(state["network"], change),
            "latents": state["latents"].at[all_rows].add(-latent_step * of_latents),
            "optimizer": optimizer,
        }
        return state, {"loss": value / jnp.float32(indices.shape[1])}
