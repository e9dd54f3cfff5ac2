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
from scipy import ndimage, signal

from neurosynth_jax import dsp
from neurosynth_jax.errors import check_range
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.nn.initializers import draw_weights
from neurosynth_jax.nn.packing import pack, unpack
from neurosynth_jax.systems.sound_model import gru, mixture, pad
from neurosynth_jax.systems.sound_model.gru import SampleGru
from neurosynth_jax.systems.sound_model.instrument import SoundModelInstrument
from neurosynth_jax.systems.sound_model.settings import Settings
from neurosynth_jax.training import devices, hosts, loop, optimizers
from neurosynth_jax.training.store import Preview

State = dict[str, Any]
Batch = dict[str, Any]
Measured = tuple[dict[str, jax.Array], jax.Array]  # The loss's terms, and the last state.
_MARGIN = 0.25  # Places are drawn this far beyond the pad, and then moved onto its border.
_RUNAWAYS = 0.04  # The share of sequences that hear a `_runaway`, and so learn to break it off.
_DITHER = 5e-3  # Of the level nearby. Without it, most of the likelihood lies in empty bands.
_DITHER_SAMPLES = 64
_HARMONICS_WEIGHT = 0.2
_PREDICTOR_WEIGHT = 1e-3  # Of its squares. Large weights that cancel are easily unstable.


def _runaway(times: np.ndarray, rms: float, rng: np.random.Generator) -> np.ndarray:
    """An unstable loop's whistle or roar over a sound of that RMS. The mesh would show none."""
    if rng.random() < 0.5:
        speeds = np.pi * rng.random((rng.integers(1, 4), 1)) ** 2
        sound = np.cos(speeds * times[None] + rng.uniform(0, 2 * np.pi)).sum(axis=0)
        sound *= np.exp(np.minimum(times, 0) / rng.uniform(50, 2000))
    else:
        sound = signal.lfilter([1], [1, rng.uniform(-0.9, 0.9)], rng.standard_normal(len(times)))
    gain = np.exp(rng.uniform(np.log(min(5 * rms, 1)), np.log(mixture.LARGEST)))
    return (gain * sound).clip(-mixture.LARGEST, mixture.LARGEST)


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
    amplitudes: np.ndarray  # [rows, columns, harmonics], of a tone that `sounds` leaves out.
    y: np.ndarray
    about: Mapping[str, Any]

    def initial_state(self) -> State:
        rng = np.random.default_rng(self.config.seed)
        params = pack(draw_weights(functools.partial(gru.initial_weights, self.settings), rng))
        optimizer_state = optimizers.zero_state(self.training.build(), params)
        hidden = gru.first_state(self.settings, self.config.train.batch_size)
        return {"params": params, "optimizer": optimizer_state, "hidden": hidden.swapaxes(0, 1)}

    def _past(self, samples: jax.Array) -> jax.Array:
        """[length, examples, taps] of [taps + length, examples]."""
        length = self.training.samples
        return jnp.stack([samples[at : at + length] for at in range(self.settings.taps)], axis=2)

    def _code_loss(self, network: Any, batch: Batch, place: jax.Array) -> Measured:
        settings, past = self.settings, self._past(dsp.mulaw_encode(batch["fed_back"].T))
        waves = gru.harmonics_of(settings, batch["turns"].T, batch["speed"].T)
        outputs, last = network(gru.inputs_of(settings, past, place, waves))
        codes = dsp.mulaw_encode(batch["audio"].T[settings.taps :])
        return {"cross_entropy": gru.cross_entropy(settings, outputs, codes).mean()}, last

    def _mixture_loss(self, network: Any, batch: Batch, place: jax.Array) -> Measured:
        past, powers = self._past(batch["fed_back"].T), batch["powers"].swapaxes(0, 1)
        outputs, last = network(gru.mixture_inputs(past, powers, place))
        prediction, samples = mixture.predict(outputs, past, powers), batch["audio"].T
        surprisal = mixture.negative_log_likelihood(prediction, samples[self.settings.taps :])
        squares = jnp.sum(prediction.predictor**2, axis=2)
        terms = {"cross_entropy": surprisal.mean(), "predictor": _PREDICTOR_WEIGHT * squares.mean()}
        if self.settings.harmonics:
            error = mixture.amplitude_error(prediction, batch["amplitudes"][None])
            # As a logarithm, it keeps its pull while the error gets small.
            terms["harmonics"] = _HARMONICS_WEIGHT * jnp.log(
                devices.mean_over_devices(error) + 1e-6
            )
        return terms, last

    def update(self, state: State, batch: Batch, _: jax.Array) -> tuple[State, Any]:
        settings = self.settings
        place = jnp.broadcast_to(batch["place"], (self.training.samples, *batch["place"].shape))
        first = devices.own_share(state["hidden"], len(place[0])) * batch["carried"][:, None, None]

        def loss(params: jax.Array) -> tuple[jax.Array, Any]:
            variables = {"params": unpack(params, gru.weight_shapes(settings))}
            network = functools.partial(
                SampleGru(settings).apply, variables, state=first.swapaxes(0, 1)
            )
            of_head = self._mixture_loss if settings.head == "mixture" else self._code_loss
            terms, last = of_head(network, batch, place)
            return sum(terms.values(), jnp.zeros(())), (terms, jnp.swapaxes(last, 0, 1))

        gradient, (terms, last) = jax.grad(loss, has_aux=True)(state["params"])
        params, optimizer_state = optimizers.apply_gradient(
            self.training.build(), state["params"], state["optimizer"], gradient
        )
        after = {
            "params": params,
            "optimizer": optimizer_state,
            "hidden": devices.gather_batch(last),
        }
        return after, terms

    def _code_batch(self, size: int, rng: np.random.Generator) -> Batch:
        rows, columns = (rng.integers(count, size=size) for count in self.sounds.shape[:2])
        settings, training = self.settings, self.training
        (low, high), length = settings.pitches or (0, 0), training.samples + settings.taps
        starts = rng.integers(self.sounds.shape[2] - length + 1, size=(size, 1))
        places, pitch = starts + np.arange(length)[None], low + (high - low) * self.y[rows, None]
        audio = self.sounds[rows[:, None], columns[:, None], places]
        turns, speed = pad.oscillator(settings, pitch, places[:, settings.taps :])
        fed_back = audio + rng.normal(0, training.input_noise * gru.RMS, audio.shape)
        found = {"audio": audio, "fed_back": fed_back, "turns": turns, "speed": speed}
        return found | self._where(rows, columns, rng)

    def _where(self, rows: Any, columns: Any, rng: np.random.Generator) -> Batch:
        return {
            "place": np.stack([columns / (self.sounds.shape[1] - 1), self.y[rows]], axis=1),
            "carried": rng.random(len(rows)) < self.training.carry,
        }

    def _mixture_batch(self, size: int, rng: np.random.Generator) -> Batch:
        training, (*shape, count) = self.training, self.sounds.shape
        # The corners are played most and are the least like their neighbours, so they come oftener.
        places = rng.uniform(-_MARGIN, 1 + _MARGIN, (2, size)).clip(0, 1)
        rows, columns = np.round(places * (np.array(shape)[:, None] - 1)).astype(int)
        where = self._where(rows, columns, rng)
        times = np.arange(-mixture.CONTEXT, training.samples)[None]
        # A short sound's end is the context of its start, which only the running powers hear.
        first = mixture.CONTEXT if count >= 4 * mixture.CONTEXT else self.settings.taps
        starts = rng.integers(first, count - training.samples + 1, (size, 1))
        audio = self.sounds[rows[:, None], columns[:, None], (starts + times) % count]
        audio = audio - np.float32(mixture.EMPHASIS) * np.roll(audio, 1, axis=1)
        level = np.sqrt(ndimage.uniform_filter1d(audio**2, _DITHER_SAMPLES).clip(1e-8))
        audio += _DITHER * level * rng.standard_normal(audio.shape, np.float32)
        # A sequence with a fresh state also has silence before it, as a render does.
        fed_back = audio * ((times >= 0) | where["carried"][:, None])
        for row in np.flatnonzero(rng.random(size) < _RUNAWAYS):
            fed_back[row] = _runaway(times[0], level[row].mean(), rng)
        if training.input_noise:
            fed_back += training.input_noise * level * rng.standard_normal(audio.shape, np.float32)
        length = training.samples + self.settings.taps
        return where | {
            "audio": audio[:, -length:],
            "fed_back": fed_back[:, -length:],
            "powers": mixture.running_powers(fed_back[:, :-1])[:, -training.samples :],
            "amplitudes": self.amplitudes[rows, columns],
        }

    def batches(self, first_step: int) -> Iterator[Batch]:
        size = self.config.train.batch_size
        of_head = self._mixture_batch if self.settings.head == "mixture" else self._code_batch
        for step in itertools.count(first_step):
            batch = of_head(size, np.random.default_rng([self.config.seed, step]))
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
