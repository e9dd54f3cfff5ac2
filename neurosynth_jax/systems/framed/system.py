"""Training the framed PCINR: invert each crop, and descend through that (as in COIN++)."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax import parts
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.nn.batching import map_examples, sum_losses
from neurosynth_jax.systems.framed import bands, evaluate, inversion, model
from neurosynth_jax.systems.framed.crops import Crops, hold_out
from neurosynth_jax.systems.framed.first_layer import sine_layer
from neurosynth_jax.systems.framed.instrument import FramedInstrument
from neurosynth_jax.systems.framed.settings import SPAN, Settings
from neurosynth_jax.training.checks import MOST
from neurosynth_jax.training.optimizers import named_optimizer, warm_cosine
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Batch, Metrics, State, System
from neurosynth_jax.training.trainer import Trainer

_ROUNDS, _GAIN_STEPS = 4, 5  # Fewer than in `encode`: the trained layers need only a likely fit.
_CLIP_NORM = 1.0


def _settings(config: ConfigDict) -> Settings:
    return parts.settings_of(Settings, config.model, sample_rate=config.data.sample_rate)


class FramedSystem(System):
    name, title = "framed", "PCINR"
    ranges: ClassVar = {
        "split.validation": (0, 0.5),
        "optimizer.decay_steps": (1, MOST),
        "optimizer.inner_steps": (1, 100),
    }

    @classmethod
    def check(cls, config: ConfigDict) -> None:
        model.network(_settings(config))

    @classmethod
    def bfloat16_platforms(cls, config: ConfigDict) -> Sequence[str]:
        return "gpu", "tpu"

    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        super().__init__(config, sounds)
        self.settings, self.held_out = _settings(config), hold_out(sounds, config.split.validation)
        self.trained = sorted(set(range(len(sounds.clips))) - set(self.held_out))
        self._crops = Crops(sounds, self.trained)
        print(f"  {len(self.held_out)} are held out (--config.split.validation=0 holds none)")

    def init(self, key: jax.Array) -> State:
        return {"params": {"network": model.initial_params(self.settings, key)}}

    def optimizer(self, network: str) -> optax.GradientTransformation:
        section = self.config.optimizer
        rate = warm_cosine(section.learning_rate, section.decay_steps)
        return named_optimizer({"b2": 0.99, **section}, rate, clip_norm=_CLIP_NORM)

    def batch(self, step: int, share: slice) -> Batch:
        places = range(self.config.train.batch_size)[share]
        rngs = (np.random.default_rng([self.config.seed, step, place]) for place in places)
        return np.stack([self._crops.draw(rng) for rng in rngs])

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        s, compare = self.settings, parts.reconstruction_loss(self.config.loss)

        def with_sines(example: Any) -> Any:
            crop, key = example
            sines, _ = inversion.grow_sines(s, crop, SPAN, rounds=_ROUNDS, steps=_GAIN_STEPS)
            # With `most_units`, it may be given any number of them.
            used = s.units * (jax.random.beta(key, 2, 2) if s.most_units else 1)
            steps = _GAIN_STEPS if s.most_units else 0
            return inversion.keep_units(sines, crop, SPAN, used, steps=steps), crop, key

        def crop_loss(network: Any, _: tuple[()], example: Any) -> jax.Array:
            sines, crop, key = example
            if not s.bands:
                search = {"steps": self.config.optimizer.inner_steps, "loss": compare}
                return inversion.find_timbre(s, network, sines, crop, SPAN, **search)[1]
            levels_db = bands.band_levels_db(crop - sine_layer(sines.cycles)(sines.gains), s.bands)
            noise = jax.random.uniform(jax.random.fold_in(key, 1), (SPAN,), minval=-1)
            return compare(
                model.network(s).apply({"params": network}, sines, levels_db, noise), crop
            )

        examples = map_examples(with_sines, (batch, keys))
        state, loss = self.descend(
            state,
            lambda params: sum_losses(crop_loss, params["network"], (), examples) / len(batch),
        )
        return state, {"loss": loss}

    def instrument(self, state: State) -> FramedInstrument:
        return FramedInstrument(self.settings, state["params"])

    def preview(self, state: State) -> Preview:
        return evaluate.preview(self.instrument(state), self.sounds, self.held_out or self.trained)

    def evaluate(self, state: State, workdir: Path) -> Evaluation:
        untrained = self.instrument(Trainer(self).initial_state())
        side, rows = ("held-out", self.held_out) if self.held_out else ("training", self.trained)
        return evaluate.evaluate(self.instrument(state), untrained, self.sounds, rows, side)
