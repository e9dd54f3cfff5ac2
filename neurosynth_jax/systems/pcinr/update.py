"""One training step: the networks by AdaBelief or Adam, a table of latents by plain descent."""

import dataclasses
import functools
import math
from typing import Any

import jax
import optax

from neurosynth_jax.errors import check_range, unknown
from neurosynth_jax.nn.batching import sum_losses
from neurosynth_jax.systems.pcinr import decoder
from neurosynth_jax.systems.pcinr.decoder import Decoder
from neurosynth_jax.systems.pcinr.objective import Loss
from neurosynth_jax.training import devices, optimizers

_PLATEAU_FACTOR = 0.95
_OPTIMIZERS = {"adabelief": functools.partial(optax.adabelief, eps=1e-16), "adam": optax.adam}

State = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The `optimizer` section of configs/diverse.py, which explains each value."""

    name: str
    learning_rate: float
    latent_rate: float
    latent_spread: float
    plateau_epochs: int
    decay_steps: int
    bfloat16_gradients: bool = False

    def __post_init__(self) -> None:
        if self.name not in _OPTIMIZERS:
            raise unknown("optimizer.name", self.name, _OPTIMIZERS)
        for name, value in dataclasses.asdict(self).items():
            if name != "name":
                check_range(f"optimizer.{name}", value, 0, math.inf)

    def build(self, steps_per_epoch: int) -> optax.GradientTransformationExtraArgs:
        rate: optax.ScalarOrSchedule = self.learning_rate
        if self.decay_steps:
            rate = optimizers.warm_cosine(self.learning_rate, self.decay_steps)
        parts = [_OPTIMIZERS[self.name](rate)]
        if self.plateau_epochs:
            parts.append(
                optax.contrib.reduce_on_plateau(
                    _PLATEAU_FACTOR, self.plateau_epochs, accumulation_size=steps_per_epoch
                )
            )
        return optax.chain(*parts)


@dataclasses.dataclass(frozen=True)
class Trainer:
    model: Decoder
    loss: Loss
    optimizer: Optimizer
    sounds: int
    batch_size: int

    @property
    def _optimizer(self) -> optax.GradientTransformationExtraArgs:
        return self.optimizer.build(math.ceil(self.sounds / self.batch_size))

    @functools.partial(jax.jit, static_argnums=0)
    def initial_state(self, seed: int) -> State:
        """The `network`, the `optimizer`, and either a table of `latents` or an `encoder`."""
        settings = self.model.settings
        network_key, latent_key = jax.random.split(jax.random.key(seed))
        state = {"network": self.model.initial_params(network_key)}
        if settings.autoencoder:
            state["encoder"] = decoder.initial_encoder(settings, latent_key)
            return state | {"optimizer": self._optimizer.init(state)}
        noise = jax.random.normal(latent_key, (self.sounds, settings.latent_size))
        optimizer = self._optimizer.init(state["network"])
        return state | {"latents": self.optimizer.latent_spread * noise, "optimizer": optimizer}

    def batch_loss(
        self, network: Any, latents: jax.Array, audio: jax.Array, indices: jax.Array
    ) -> jax.Array:
        """The mean loss of [sounds, window] audio at its [sounds, points] indices."""

        def sound_loss(shared: Any, own: Any, data: Any) -> jax.Array:
            return self.loss(functools.partial(self.model.synthesize, shared, own), *data)

        shared, own = self.model.prepare(network, latents)
        total = sum_losses(sound_loss, shared, own, (audio, indices)) / len(audio)
        if self.loss.weight_decay:
            total += self.loss.weight_decay / 2 * decoder.squared_weights(shared)
        return total

    def __call__(
        self, state: State, batch: dict[str, jax.Array], key: jax.Array
    ) -> tuple[State, dict[str, jax.Array]]:
        """A `Stage.update` for batches of `audio` and its `rows` in the latent table."""
        settings = self.model.settings
        keys = devices.example_keys(key, len(batch["rows"]))
        indices = jax.vmap(lambda key: self.loss.draw_points(key, settings.window))(keys)
        update = self._update_autoencoder if settings.autoencoder else self._update_autodecoder
        state, value = update(state, batch, indices)
        return state, {"loss": value / self.loss.count_points(settings.window)}

    def _descend(self, weights: Any, optimizer: Any, value: jax.Array, gradient: Any) -> Any:
        value, gradient = devices.mean_over_devices((value, gradient))
        change, optimizer = self._optimizer.update(gradient, optimizer, weights, value=value)
        return optax.apply_updates(weights, change), optimizer

    def _update_autodecoder(self, state: State, batch: Any, indices: jax.Array) -> Any:
        rows = batch["rows"]
        value, (of_network, of_latents) = jax.value_and_grad(self.batch_loss, argnums=(0, 1))(
            state["network"], state["latents"][rows], batch["audio"], indices
        )
        network, optimizer = self._descend(state["network"], state["optimizer"], value, of_network)
        # Each device holds the whole table, so it applies every device's rows.
        all_rows, of_latents = devices.gather_batch((rows, of_latents))
        latent_step = self.optimizer.latent_rate * len(rows) / len(all_rows)
        latents = state["latents"].at[all_rows].add(-latent_step * of_latents)
        return {"network": network, "latents": latents, "optimizer": optimizer}, value

    def _update_autoencoder(self, state: State, batch: Any, indices: jax.Array) -> Any:
        def loss(weights: Any) -> jax.Array:
            latents = decoder.encode(self.model.settings, weights["encoder"], batch["audio"])
            return self.batch_loss(weights["network"], latents, batch["audio"], indices)

        weights = {name: state[name] for name in ("network", "encoder")}
        value, gradient = jax.value_and_grad(loss)(weights)
        weights, optimizer = self._descend(weights, state["optimizer"], value, gradient)
        return weights | {"optimizer": optimizer}, value
