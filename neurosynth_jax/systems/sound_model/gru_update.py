"""Training the recurrent model on the mesh's sounds, with teacher forcing."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax import dsp
from neurosynth_jax.errors import check_range
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.nn.packing import pack, unpack
from neurosynth_jax.systems.sound_model import pad, performer
from neurosynth_jax.systems.sound_model.instrument import SoundModelInstrument
from neurosynth_jax.systems.sound_model.performer import Performer
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training import devices, hosts, loop, optimizers
from neurosynth_jax.training.store import Preview

State = dict[str, Any]
Batch = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Practice:
    """The `gru_training` section of configs/sound_model.py, which explains each value."""

    samples: int
    learning_rate: float
    final_share: float
    decay_steps: int
    clip_norm: float
    carry: float
    input_noise: float

    def __post_init__(self) -> None:
        check_range("practice.samples", self.samples, 8, 8192)
        check_range("practice.learning_rate", self.learning_rate, 1e-12, math.inf)
        check_range("practice.decay_steps", self.decay_steps, 1, 2**31 - 1)
        check_range("practice.clip_norm", self.clip_norm, 0, math.inf)
        for name in ("final_share", "carry", "input_noise"):
            check_range(f"practice.{name}", getattr(self, name), 0, 1)

    def build(self) -> optax.GradientTransformation:
        return optimizers.cosine_adam(
            self.learning_rate,
            steps=self.decay_steps,
            final_share=self.final_share,
            clip_norm=self.clip_norm,
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Rehearsal:
    """A `Course`. `sounds` is [rows, columns, samples], for the rows at `y`."""

    config: ConfigDict
    settings: Settings
    practice: Practice
    sounds: np.ndarray
    y: np.ndarray
    about: Mapping[str, Any]

    def initial_state(self) -> State:
        rng = np.random.default_rng(self.config.seed)
        params = pack(
            draw_weights(functools.partial(performer.initial_weights, self.settings), rng)
        )
        moments = optimizers.first_moments(self.practice.build(), params)
        hidden = performer.first_state(self.settings, self.config.train.batch_size)
        return {"params": params, "optimizer": moments, "hidden": hidden.swapaxes(0, 1)}

    def update(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Any]:
        settings, taps, length = self.settings, self.settings.taps, self.practice.samples
        codes, heard = dsp.mulaw_encode(batch["audio"].T[taps:]), dsp.mulaw_encode(batch["heard"].T)
        past = jnp.stack([heard[tap : tap + length] for tap in range(taps)], axis=2)
        place = jnp.broadcast_to(batch["place"], (length, *batch["place"].shape))
        waves = performer.harmonics_of(settings, batch["turns"].T, batch["speed"].T)
        inputs = performer.inputs_of(settings, past, place, waves)
        first = devices.own_share(state["hidden"], len(place[0])) * batch["carried"][:, None, None]

        def loss(params: jax.Array) -> tuple[jax.Array, jax.Array]:
            variables = {"params": unpack(params, performer.weight_shapes(settings))}
            network: Any = Performer(settings)
            outputs, last = network.apply(variables, inputs, first.swapaxes(0, 1))
            return performer.surprise(settings, outputs, codes).mean(), jnp.swapaxes(last, 0, 1)

        (surprise, last), gradient = jax.value_and_grad(loss, has_aux=True)(state["params"])
        params, moments = optimizers.apply_gradient(
            self.practice.build(), state["params"], state["optimizer"], gradient
        )
        after = {"params": params, "optimizer": moments, "hidden": devices.gather_batch(last)}
        return after, {"cross_entropy": surprise}

    def batches(self, first_step: int) -> Iterator[Batch]:
        settings, practice, size = self.settings, self.practice, self.config.train.batch_size
        low, high = settings.pitches or (0, 0)
        *shape, samples = self.sounds.shape
        length = practice.samples + settings.taps
        for step in itertools.count(first_step):
            rng = np.random.default_rng([self.config.seed, step])
            rows, columns = (rng.integers(count, size=size) for count in shape)
            places = rng.integers(samples - length + 1, size=(size, 1)) + np.arange(length)[None]
            audio, y = self.sounds[rows[:, None], columns[:, None], places], self.y[rows]
            turns, speed = pad.oscillator(
                settings, low + (high - low) * y[:, None], places[:, settings.taps :]
            )
            batch = {
                "audio": audio,
                "heard": audio + rng.normal(0, practice.input_noise * performer.RMS, audio.shape),
                "place": np.stack([columns / (shape[1] - 1), y], axis=1),
                "turns": turns,
                "speed": speed,
                "carried": rng.random(size) < practice.carry,
            }
            yield {k: x[hosts.share_of_batch(size)].astype(np.float32) for k, x in batch.items()}

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("GRU", self.config.train.steps, self.update, self.batches)]

    def instrument(self, state: State, step: int) -> SoundModelInstrument:
        weights = unpack(
            to_half_precision(np.array(state["params"])), performer.weight_shapes(self.settings)
        )
        about = {**self.about, "training": {"step": step, **self.about["training"]}}
        return SoundModelInstrument(self.settings, weights, about)

    def preview(self, state: State) -> Preview:
        across = np.linspace(0, 1, 2 * self.settings.sample_rate)
        audio = self.instrument(state, 0).render({"x": across, "y": across})
        return Preview({}, {"diagonal": audio}, self.settings.sample_rate)
