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
from neurosynth_jax.systems.sound_model import gru, pad
from neurosynth_jax.systems.sound_model.gru import SampleGru
from neurosynth_jax.systems.sound_model.instrument import SoundModelInstrument
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training import devices, hosts, loop, optimizers
from neurosynth_jax.training.store import Preview

State = dict[str, Any]
Batch = dict[str, Any]


@dataclasses.dataclass(frozen=True, kw_only=True)
class GruTraining:
    """The `gru_training` section of configs/sound_model.py, which explains each value."""

    samples: int
    learning_rate: float
    final_share: float
    decay_steps: int
    clip_norm: float
    carry: float
    input_noise: float

    def __post_init__(self) -> None:
        check_range("gru_training.samples", self.samples, 8, 8192)
        check_range("gru_training.learning_rate", self.learning_rate, 1e-12, math.inf)
        check_range("gru_training.decay_steps", self.decay_steps, 1, 2**31 - 1)
        check_range("gru_training.clip_norm", self.clip_norm, 0, math.inf)
        for name in ("final_share", "carry", "input_noise"):
            check_range(f"gru_training.{name}", getattr(self, name), 0, 1)

    def build(self) -> optax.GradientTransformation:
        return optimizers.cosine_adam(
            self.learning_rate,
            steps=self.decay_steps,
            final_share=self.final_share,
            clip_norm=self.clip_norm,
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GruRun:
    """The GRU's `Run`. `sounds` is [rows, columns, samples], for the rows at `y`."""

    config: ConfigDict
    settings: Settings
    training: GruTraining
    sounds: np.ndarray
    y: np.ndarray
    about: Mapping[str, Any]

    def initial_state(self) -> State:
        rng = np.random.default_rng(self.config.seed)
        params = pack(draw_weights(functools.partial(gru.initial_weights, self.settings), rng))
        optimizer_state = optimizers.zero_state(self.training.build(), params)
        hidden = gru.first_state(self.settings, self.config.train.batch_size)
        return {"params": params, "optimizer": optimizer_state, "hidden": hidden.swapaxes(0, 1)}

    def update(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Any]:
        settings, taps, length = self.settings, self.settings.taps, self.training.samples
        codes, fed_back = (
            dsp.mulaw_encode(batch["audio"].T[taps:]),
            dsp.mulaw_encode(batch["fed_back"].T),
        )
        past = jnp.stack([fed_back[tap : tap + length] for tap in range(taps)], axis=2)
        place = jnp.broadcast_to(batch["place"], (length, *batch["place"].shape))
        waves = gru.harmonics_of(settings, batch["turns"].T, batch["speed"].T)
        inputs = gru.inputs_of(settings, past, place, waves)
        first = devices.own_share(state["hidden"], len(place[0])) * batch["carried"][:, None, None]

        def loss(params: jax.Array) -> tuple[jax.Array, jax.Array]:
            variables = {"params": unpack(params, gru.weight_shapes(settings))}
            network: Any = SampleGru(settings)
            outputs, last = network.apply(variables, inputs, first.swapaxes(0, 1))
            return gru.cross_entropy(settings, outputs, codes).mean(), jnp.swapaxes(last, 0, 1)

        (cross_entropy, last), gradient = jax.value_and_grad(loss, has_aux=True)(state["params"])
        params, optimizer_state = optimizers.apply_gradient(
            self.training.build(), state["params"], state["optimizer"], gradient
        )
        after = {
            "params": params,
            "optimizer": optimizer_state,
            "hidden": devices.gather_batch(last),
        }
        return after, {"cross_entropy": cross_entropy}

    def batches(self, first_step: int) -> Iterator[Batch]:
        settings, training, size = self.settings, self.training, self.config.train.batch_size
        low, high = settings.pitches or (0, 0)
        *shape, samples = self.sounds.shape
        length = training.samples + settings.taps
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
                "fed_back": audio + rng.normal(0, training.input_noise * gru.RMS, audio.shape),
                "place": np.stack([columns / (shape[1] - 1), y], axis=1),
                "turns": turns,
                "speed": speed,
                "carried": rng.random(size) < training.carry,
            }
            yield {k: x[hosts.share_of_batch(size)].astype(np.float32) for k, x in batch.items()}

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("GRU", self.config.train.steps, self.update, self.batches)]

    def instrument(self, state: State, step: int) -> SoundModelInstrument:
        weights = unpack(
            to_half_precision(np.array(state["params"])), gru.weight_shapes(self.settings)
        )
        about = {**self.about, "training": {"step": step, **self.about["training"]}}
        return SoundModelInstrument(self.settings, weights, about)

    def preview(self, state: State) -> Preview:
        across = np.linspace(0, 1, 2 * self.settings.sample_rate)
        audio = self.instrument(state, 0).render({"x": across, "y": across})
        return Preview({}, {"diagonal": audio}, self.settings.sample_rate)
