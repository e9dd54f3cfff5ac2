"""Training Tone Transfer: the multi-scale spectral loss, through the synthesisers and a room."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax import parts
from neurosynth_jax.datasets.sounds import USE_FULL_BAND, Sounds
from neurosynth_jax.datasets.split import check_in_memory
from neurosynth_jax.dsp.convolution import convolve
from neurosynth_jax.errors import warn
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.instrument.ranges import Range
from neurosynth_jax.losses.spectral import band_divergence, ddsp_sizes, multi_scale_spectral
from neurosynth_jax.nn.batching import sum_losses
from neurosynth_jax.nn.streaming import check_blocks_join
from neurosynth_jax.systems.tone_transfer import evaluate, examples, model
from neurosynth_jax.systems.tone_transfer.articulation import measure_articulation
from neurosynth_jax.systems.tone_transfer.instrument import ToneTransferInstrument
from neurosynth_jax.systems.tone_transfer.settings import FRAME_RATE, Settings
from neurosynth_jax.training import devices
from neurosynth_jax.training.optimizers import named_optimizer, warm_cosine
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Batch, Metrics, State, System

_RATES = {"decoder": "learning_rate", "room": "room_rate", "filters": "filter_rate"}
_HELD_OUT_ROW_SECONDS = 8.0
_ENOUGH_SECONDS = 30
_PREVIEWS = 2


def ddsp_distance(
    estimate: jax.Array, target: jax.Array, sample_rate: int, band_weight: float
) -> jax.Array:
    sizes = ddsp_sizes(sample_rate)
    loss = multi_scale_spectral(estimate, target, sizes=sizes)
    if band_weight:
        loss += band_weight * band_divergence(estimate, target, size=sizes[2])
    return loss


parts.register_part("ddsp_distance", ddsp_distance)


def _settings(config: ConfigDict) -> Settings:
    rate = config.data.sample_rate
    hop = config.model.hop or round(rate / FRAME_RATE)
    return parts.settings_of(Settings, config.model, sample_rate=rate, hop=hop)


class ToneTransferSystem(System):
    """Its networks are the `decoder`, and as the settings have it a `room` and `filters`."""

    name, title = "tone_transfer", "Tone Transfer"
    reading: ClassVar = {"soundfont": "phrases", "full_band": USE_FULL_BAND}
    ranges: ClassVar = {
        "examples.seconds": (0.1, 60),
        "examples.pieces": (1, 64),
        "examples.held_out_share": (0.01, 0.5),
        "objective.*": (0, 100),
        "optimizer.decay": (1e-9, 1),
    }

    @classmethod
    def check(cls, config: ConfigDict) -> None:
        decoder = model.network(settings := _settings(config))
        if parts.outside_parts([settings.decoder]):
            options: Any = {"causal": settings.causal, "reach": sum(settings.dilations)}
            check_blocks_join(settings.decoder, decoder, [(-1, 2)], **options)

    @classmethod
    def bfloat16_platforms(cls, config: ConfigDict) -> Sequence[str]:
        return () if config.model.envelope_bands else ("gpu", "tpu")  # `full_band` is unmeasured.

    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        super().__init__(config, sounds)
        check_in_memory(sounds)
        self.settings = _settings(config)
        frames = examples.Frames.of(sounds.audio, self.settings)
        self.frames = frames = (
            frames.with_dynamics() if config.objective.restore_dynamics else frames
        )
        self.places, self.held_out = frames.split(config.examples.held_out_share, sounds.copies)
        self.notes = self.places[frames.in_note[self.places]]
        pitch = Range.of(frames.pitch[self.notes])
        level = Range.of((frames.loudness + frames.lost_db)[self.notes])
        self.measured: Any = {"ranges": {"pitch": np.array(pitch), "loudness": np.array(level)}}
        if self.settings.source_filter:
            in_note = frames.in_note.copy()
            in_note[frames.starts[:-1]] = False  # Or notes would run on from file to file.
            articulation = measure_articulation(
                frames.pitch, frames.loudness, in_note, frame_rate=self.settings.frame_rate
            )
            self.measured["articulation"] = np.array(articulation, np.float32)
        self._description = (
            f"{frames.note_seconds:.0f} s of notes, at MIDI {pitch.low:.0f} to {pitch.high:.0f} "
            f"and {level.low:.0f} to {level.high:.0f} dBFS"
        )
        print(f"  {self._description}")
        if frames.note_seconds < _ENOUGH_SECONDS and config.preset != "test":
            warn(f"{frames.note_seconds:.0f} s of notes is little: a few minutes sound far better")

    def init(self, key: jax.Array) -> State:
        return {"params": model.initial_weights(self.settings, key)}

    def optimizer(self, network: str) -> optax.GradientTransformation:
        section = dict(self.config.optimizer)
        rate, decay = section[_RATES[network]], section.pop("decay")  # RMSProp has its own.
        if section["decay_steps"] and rate:
            return named_optimizer(section, warm_cosine(rate, section["decay_steps"]))
        return named_optimizer(section, optax.exponential_decay(rate, 10_000, decay))

    def batch(self, step: int, share: slice) -> Batch:
        config, settings = self.config, self.settings
        places = examples.draw_places(
            self.places,
            np.random.default_rng([config.seed, step]),
            rows=config.train.batch_size,
            length=self.frames.count(config.examples.seconds),
            pieces=config.examples.pieces,
        )
        # Short examples would show the decoder only the starts of sounds.
        context = 2 * sum(settings.dilations) if settings.source_filter else 0
        return self.frames.take(places[share], context=context)

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        # The room's noise is the same on every device, so its key is the step's.
        key = jax.random.fold_in(jax.random.key(self.config.seed), state["step"])
        room_key, noise_key = jax.random.split(key)
        keys = devices.example_keys(noise_key, len(keys))
        state, loss = self.descend(
            state,
            lambda params: self.batch_loss(params, batch, room_key, keys),
            clip_norm=self.config.optimizer.clip_norm,
        )
        return state, {"loss": loss}

    def validation_loss(self, params: Any) -> jax.Array:
        rows = examples.as_rows(self.held_out, length=self.frames.count(_HELD_OUT_ROW_SECONDS))
        key = jax.random.key(0)
        keys = jax.random.split(key, len(rows))
        return self.batch_loss(params, self.frames.take(rows), key, keys, regularize=False)

    def batch_loss(
        self,
        params: Any,
        batch: Batch,
        room_key: jax.Array,
        keys: jax.Array,
        *,
        regularize: bool = True,
    ) -> jax.Array:
        params, objective = dict(params), self.config.objective
        room = params.pop("room", None)
        response = room and model.room_response(self.settings, room, room_key)
        spreads = regularize * jnp.array([objective.pitch_jitter, objective.loudness_jitter_db])
        jitter = jax.vmap(lambda key: spreads * jax.random.normal(jax.random.fold_in(key, 1), (2,)))
        batch = batch | {"key": keys, "jitter": jitter(keys)}
        loss = sum_losses(self._example_loss, (params, response), None, batch) / len(keys)
        if "filters" in params and regularize:
            # This also fills the gaps between the frequencies that the recorded harmonics have.
            loss += objective.smoothness * jnp.sum(jnp.diff(params["filters"]["harmonics"]) ** 2)
        return loss

    def _example_loss(self, shared: Any, _: Any, example: Any) -> jax.Array:
        settings, (params, response) = self.settings, shared
        ranges = jax.tree.map(jnp.asarray, self.measured["ranges"])
        pitch, loudness, hop = example["pitch"], example["loudness"], settings.hop
        heard = example["heard"] + example["jitter"][None]
        outputs, _ = model.decode(settings, params["decoder"], ranges, heard[:, 0], heard[:, 1])
        outputs = outputs[-len(pitch) :]
        spectrum = model.to_spectrum(
            settings, params | {"ranges": ranges}, outputs, pitch, loudness, with_rumble=True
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
        given = {"sample_rate": settings.sample_rate, **self.config.objective}
        compare = parts.reconstruction_loss(self.config.loss, **given)
        return compare(mask * wet, mask * example["audio"].reshape(-1))

    def instrument(self, state: State) -> ToneTransferInstrument:
        weights = jax.tree.map(to_half_precision, state["params"]) | self.measured
        return ToneTransferInstrument(self.settings, weights)

    def preview(self, state: State) -> Preview:
        instrument, stretches = self.instrument(state), self.held_out[:_PREVIEWS]
        sounds = (instrument.render(self.frames.controls(places)) for places in stretches)
        return Preview({f"held_out/{index}": audio for index, audio in enumerate(sounds)})

    def evaluate(self, state: State, workdir: Path) -> Evaluation:
        evaluation = evaluate.evaluate(
            self.instrument(state), self.frames, self.notes, self.held_out
        )
        return dataclasses.replace(
            evaluation, facts={"Notes": self._description, **evaluation.facts}
        )
