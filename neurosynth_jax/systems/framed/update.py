"""One training step: invert each crop, and descend through that inversion (as in COIN++)."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np
import optax

from neurosynth_jax.errors import check_range
from neurosynth_jax.nn.batching import map_examples, sum_losses
from neurosynth_jax.systems.framed import inversion
from neurosynth_jax.systems.framed.model import initial_params
from neurosynth_jax.systems.framed.objective import TRAINING_SNR_WEIGHT
from neurosynth_jax.systems.framed.settings import SPAN, Settings
from neurosynth_jax.training import optimizers

_ROUNDS, _GAIN_STEPS = 4, 5  # Fewer than in `encode`: the trained layers need only a likely fit.
_CLIP_NORM = 1.0

State = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Optimizer:
    """The `optimizer` section of `FRAMED` in configs/diverse.py, which explains each value."""

    learning_rate: float
    decay_steps: int
    inner_steps: int

    def __post_init__(self) -> None:
        check_range("optimizer.learning_rate", self.learning_rate, 0, 1e9)
        check_range("optimizer.decay_steps", self.decay_steps, 1, 2**31 - 1)
        check_range("optimizer.inner_steps", self.inner_steps, 1, 100)

    def build(self) -> optax.GradientTransformation:
        rate = optimizers.warm_cosine(self.learning_rate, self.decay_steps)
        return optax.chain(optax.clip_by_global_norm(_CLIP_NORM), optax.adam(rate, b2=0.99))


@dataclasses.dataclass(frozen=True)
class Trainer:
    settings: Settings
    optimizer: Optimizer

    @functools.partial(jax.jit, static_argnums=0)
    def initial_state(self, seed: int) -> State:
        network = initial_params(self.settings, jax.random.key(seed))
        return {"network": network, "optimizer": self.optimizer.build().init(network)}

    def __call__(
        self, state: State, crops: jax.Array, key: jax.Array
    ) -> tuple[State, dict[str, jax.Array]]:
        """A `Stage.update` for [crops, SPAN] audio."""
        settings, steps, trusted = self.settings, self.optimizer.inner_steps, np.ones(SPAN, bool)
        find_sines = functools.partial(
            inversion.find_sines, settings, trusted=trusted, rounds=_ROUNDS, steps=_GAIN_STEPS
        )
        data = map_examples(find_sines, crops), crops

        def crop_loss(network: Any, _: tuple[()], example: Any) -> jax.Array:
            sines, crop = example
            return inversion.find_timbre(
                settings, network, sines, crop, trusted, steps=steps, snr_weight=TRAINING_SNR_WEIGHT
            )[1]

        value, gradient = jax.value_and_grad(
            lambda network: sum_losses(crop_loss, network, (), data) / len(crops)
        )(state["network"])
        network, optimizer = optimizers.apply_gradient(
            self.optimizer.build(), state["network"], state["optimizer"], gradient
        )
        return {"network": network, "optimizer": optimizer}, {"loss": value}
