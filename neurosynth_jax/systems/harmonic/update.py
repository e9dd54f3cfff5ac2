"""One training step of the autodecoder: the network and both tables of latents, by Adam."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax

from neurosynth_jax.errors import check_range
from neurosynth_jax.systems.harmonic.networks import Network, initial_params
from neurosynth_jax.systems.harmonic.settings import Settings
from neurosynth_jax.systems.harmonic.targets import Target, level_loss
from neurosynth_jax.training import devices, optimizers

State = dict[str, Any]
_TAIL_WEIGHT = 0.02


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The `optimizer` section of configs/harmonic.py, which explains each value."""

    learning_rate: float
    latent_rate: float
    decay_steps: int
    weight_decay: float
    latent_penalty: float
    latent_noise: float
    own_dropout: float

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            low = 1 if field.name == "decay_steps" else 0
            high = 1 if field.name == "own_dropout" else math.inf
            check_range(f"optimizer.{field.name}", getattr(self, field.name), low, high)

    def build(self) -> optax.GradientTransformation:
        of_network = optimizers.warm_cosine(self.learning_rate, self.decay_steps)
        of_table = optimizers.warm_cosine(self.latent_rate, self.decay_steps)
        optimizers_by_name = {
            "network": optax.adamw(of_network, weight_decay=self.weight_decay),
            "table": optax.adam(of_table),
        }
        return optax.partition(
            optimizers_by_name, {"network": "network", "shared": "table", "own": "table"}
        )


@dataclasses.dataclass(frozen=True)
class Trainer:
    settings: Settings
    optimizer: Optimizer
    instruments: int
    notes: int

    @functools.partial(jax.jit, static_argnums=0)
    def initial_state(self, seed: int) -> State:
        keys, settings = jax.random.split(jax.random.key(seed), 3), self.settings
        weights = {
            "network": initial_params(settings, keys[0]),
            "shared": 0.01 * jax.random.normal(keys[1], (self.instruments, settings.shared_size)),
            "own": 0.01 * jax.random.normal(keys[2], (self.notes, settings.own_size)),
        }
        return {"weights": weights, "optimizer": self.optimizer.build().init(weights)}

    def batch_loss(self, weights: Any, batch: Any, keys: jax.Array) -> jax.Array:
        settings, options, target = self.settings, self.optimizer, Target(**batch["target"])

        def draw(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            keep_key, noise_key = jax.random.split(key)
            keep = jax.random.uniform(keep_key, (1,)) >= options.own_dropout
            return keep, jax.random.normal(noise_key, (settings.latent_size,))

        keep, noise = jax.vmap(draw)(keys)
        own = keep * weights["own"][batch["notes"]]
        latent = jnp.concatenate([weights["shared"][batch["instruments"]], own], axis=1)
        envelope: Any = Network(settings).apply(
            {"params": weights["network"]},
            latent + options.latent_noise * noise,
            target.pitch,
            target.partial_hz,
            target.age_seconds,
        )
        fall = envelope.fall(target.age_seconds, target.released_seconds)[..., None]
        losses = jax.vmap(functools.partial(level_loss, settings))(
            envelope.partials - fall, envelope.noise - fall, target
        )
        tail_error = optax.huber_loss(envelope.tail_rate[:, -1], jnp.minimum(target.tail_rate, 3))
        losses += _TAIL_WEIGHT * jnp.where(target.tail_rate != 0, tail_error, 0)
        return jnp.mean(losses + options.latent_penalty * jnp.sum(latent**2, axis=1))

    def __call__(self, state: State, batch: Any, key: jax.Array) -> tuple[State, dict[str, Any]]:
        """A `Stage.update` for a `target`, with its rows of `notes` and of `instruments`."""
        keys = devices.example_keys(key, len(batch["notes"]))
        loss, gradient = jax.value_and_grad(self.batch_loss)(state["weights"], batch, keys)
        weights, optimizer = optimizers.apply_gradient(
            self.optimizer.build(), state["weights"], state["optimizer"], gradient
        )
        return {"weights": weights, "optimizer": optimizer}, {"loss": loss}
