"""A Tone Transfer run's training step, batches and instrument, built from a config."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import check_range
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.instrument.ranges import Range
from neurosynth_jax.systems.tone_transfer import examples
from neurosynth_jax.systems.tone_transfer.articulation import measure_articulation
from neurosynth_jax.systems.tone_transfer.instrument import ToneTransferInstrument
from neurosynth_jax.systems.tone_transfer.model import flops_per_frame
from neurosynth_jax.systems.tone_transfer.settings import FRAME_RATE, Settings
from neurosynth_jax.systems.tone_transfer.update import Objective, Optimizer, State, Trainer
from neurosynth_jax.training import hosts, loop, stopping
from neurosynth_jax.training.configs import shareable
from neurosynth_jax.training.run import check_train_config
from neurosynth_jax.training.store import Preview

_HELD_OUT_ROW_SECONDS = 8.0
_PREVIEWS = 2
_SYNTHESIS_FLOPS_PER_SAMPLE = 30_000  # The synthesisers and loss, as FLOPs that take as long.


def check_config(config: ConfigDict) -> Settings:
    """Refuses bad values before any data is read."""
    check_train_config(config)
    check_range("train.review_every", config.train.review_every, 1, 2**31 - 1)
    if config.train.patience:
        check_range("train.patience", config.train.patience, config.train.review_every, 2**31 - 1)
    check_range("examples.seconds", config.examples.seconds, 0.1, 60)
    check_range("examples.pieces", config.examples.pieces, 1, 64)
    check_range("examples.held_out_share", config.examples.held_out_share, 0.01, 0.5)
    Optimizer(**config.optimizer)
    Objective(**config.get("objective", {}))
    rate = config.data.sample_rate
    hop = config.model.hop or round(rate / FRAME_RATE)
    return Settings(**config.model.to_dict() | {"sample_rate": rate, "hop": hop})


class Run:
    def __init__(self, config: ConfigDict, recordings: Sounds) -> None:
        self.config, self.recordings, self.settings = config, recordings, check_config(config)
        self._stopping = stopping.EarlyStopping(config.train.patience)
        objective = Objective(**config.get("objective", {}))
        frames = examples.Frames.of(recordings.audio, self.settings)
        frames = self.frames = frames.with_dynamics() if objective.restore_dynamics else frames
        self.places, self.held_out = frames.split(config.examples.held_out_share, recordings.copies)
        self.notes = self.places[frames.in_note[self.places]]
        self.ranges = {
            "pitch": np.array(Range.of(frames.pitch[self.notes])),
            "loudness": np.array(Range.of((frames.loudness + frames.lost_db)[self.notes])),
        }
        rows = examples.as_rows(self.held_out, length=frames.count(_HELD_OUT_ROW_SECONDS))
        self.trainer = Trainer(
            self.settings,
            Optimizer(**config.optimizer),
            self.ranges,
            frames.take(rows),
            config.train.review_every,
            objective,
        )
        self._measured: dict[str, Any] = {"ranges": self.ranges}
        if self.settings.source_filter:
            in_note = frames.in_note.copy()
            in_note[frames.starts[:-1]] = False  # Or notes would run on from file to file.
            found = measure_articulation(
                frames.pitch, frames.loudness, in_note, frame_rate=self.settings.frame_rate
            )
            self._measured["articulation"] = np.array(found, np.float32)

    @property
    def flops(self) -> float:
        settings, train = self.settings, self.config.train
        per_frame = 3 * flops_per_frame(settings) + _SYNTHESIS_FLOPS_PER_SAMPLE * settings.hop
        frames = self.frames.count(self.config.examples.seconds) * train.batch_size
        return float(per_frame * frames * train.steps)

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("train", self.config.train.steps, self.trainer, self.batches)]

    def batches(self, first_step: int) -> Iterator[examples.Batch]:
        config, settings = self.config, self.settings
        # Short examples would show the decoder only the starts of sounds.
        context = 2 * sum(settings.dilations) if settings.source_filter else 0
        for step in itertools.count(first_step):
            places = examples.draw_places(
                self.places,
                np.random.default_rng([config.seed, step]),
                rows=config.train.batch_size,
                length=self.frames.count(config.examples.seconds),
                pieces=config.examples.pieces,
            )
            yield self.frames.take(
                places[hosts.share_of_batch(config.train.batch_size)], context=context
            )

    def why_to_stop(self, state: State, step: int) -> str:
        return self._stopping.why_to_stop(state["review"], step)

    def instrument(self, state: State, step: int) -> ToneTransferInstrument:
        """The weights that were best on the held-out audio."""
        review = loop.on_host(state["review"])
        if step < self.config.train.review_every:  # Only the initial weights have been validated.
            review |= {"best": loop.on_host(state["average"]), "best_step": step}
        weights = jax.tree.map(to_half_precision, review["best"]) | self._measured
        about = {
            "credit": self.recordings.credit,
            "training": {"step": int(review["best_step"]), "config": shareable(self.config)},
        }
        return ToneTransferInstrument(self.settings, weights, about)

    def controls(self, places: np.ndarray) -> dict[str, np.ndarray]:
        return {"pitch": self.frames.pitch[places], "loudness": self.frames.loudness[places]}

    def preview(self, state: State) -> Preview:
        instrument = self.instrument(state, int(state["step"]))
        sounds = {
            f"held_out/{index}": instrument.render(self.controls(places))
            for index, places in enumerate(self.held_out[:_PREVIEWS])
        }
        return Preview({}, sounds, self.settings.sample_rate)
