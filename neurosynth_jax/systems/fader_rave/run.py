"""A Fader-RAVE run's training steps, batches and instrument, built from a config."""

import functools
import itertools
import math
from collections.abc import Iterator, Mapping

import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.datasets.split import Split, check_split_config
from neurosynth_jax.dsp import pqmf
from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.nn import MultiScaleDiscriminator
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.fader_rave import attributes, coupling, encoding, model
from neurosynth_jax.systems.fader_rave.attributes import Descriptor, Meter
from neurosynth_jax.systems.fader_rave.examples import Examples, draw_swap
from neurosynth_jax.systems.fader_rave.instrument import FaderRaveInstrument
from neurosynth_jax.systems.fader_rave.objective import Objective
from neurosynth_jax.systems.fader_rave.settings import Settings
from neurosynth_jax.systems.fader_rave.update import Batch, Optimizer, State, Trainer
from neurosynth_jax.training import hosts, loop
from neurosynth_jax.training.configs import shareable
from neurosynth_jax.training.run import check_train_config
from neurosynth_jax.training.store import Preview

_LONGEST_PIECE_SECONDS = 5
_MOST_MEASURED = 2000
_PREVIEWS = 3
_LONGEST_LAG_SECONDS = 0.025
_OTHER_FLOPS_PER_SAMPLE = 150_000  # The losses and descriptors, as FLOPs that take as long.


def check_config(config: ConfigDict, descriptors: Mapping[str, Descriptor]) -> Meter:
    """Refuses bad values before any data is read."""
    check_train_config(config)
    check_split_config(config.split)
    check_range("train.representation_steps", config.train.representation_steps, 1, 2**31 - 1)
    check_range("discriminators.latent_width", config.discriminators.latent_width, 4, 1024)
    check_range("discriminators.audio_scales", config.discriminators.audio_scales, 1, 4)
    if (width := config.discriminators.audio_width) not in (1, 2, 4, 8, 16, 32):
        raise UserError(f"discriminators.audio_width is {width}: use a power of two up to 32")
    Objective(**config.loss), Optimizer(**config.optimizer), Examples(**config.examples)
    rate = config.data.sample_rate
    bands = config.model.bands or (16 if rate > 24_000 else 8)
    hop = bands * math.prod(config.model.ratios)
    lag_seconds = (3 * hop + bands * pqmf.reach(bands)) / rate  # With a window of four frames.
    is_late = config.model.get("causal_encoder", False) and lag_seconds > _LONGEST_LAG_SECONDS
    window = config.model.window or (2 if is_late else 4) * hop
    chosen = {"sample_rate": rate, "bands": bands, "window": window}
    settings = Settings(**config.model.to_dict() | chosen)
    check_range("examples.frames", config.examples.frames, 2 * settings.window_reach + 2, 4096)
    meter = Meter.of(settings, descriptors)
    meter.require_all("train")
    return meter


class Run:
    def __init__(self, config: ConfigDict, recordings: Sounds, meter: Meter) -> None:
        self.config, self.recordings, self.settings = config, recordings, meter.settings
        longest = _LONGEST_PIECE_SECONDS * self.settings.sample_rate
        self.split = Split.of(recordings, config.split, longest=longest)
        self._examples = Examples(**config.examples)
        self._sounds = [piece.audio for piece in self.split.train]
        measure = functools.partial(encoding.measure_window, meter)
        pieces = self.split.train[:: math.ceil(len(self.split.train) / _MOST_MEASURED)]
        found = [
            encoding.by_windows(self.settings, measure, piece.audio)
            for piece in progress_bar(pieces, desc="Measuring", unit="sound")
        ]
        curves = {name: np.concatenate([one[name] for one in found]) for name in found[0]}
        self.trainer = Trainer(
            meter=meter,
            statistics=coupling.with_covariances(
                self.settings, attributes.summarize(curves), curves
            ),
            loss=Objective(**config.loss),
            optimizer=Optimizer(**config.optimizer),
            representation_steps=config.train.representation_steps,
            fader_width=config.discriminators.latent_width,
            discriminator=MultiScaleDiscriminator(
                config.discriminators.audio_width, config.discriminators.audio_scales
            ),
        )

    @property
    def flops(self) -> float:
        config, (encoder, decoder) = self.config, model.flops_per_frame(self.settings)
        decodings = 2 if config.loss.swap_weight else 1
        others = _OTHER_FLOPS_PER_SAMPLE * self.settings.hop
        per_frame = 4 * encoder + decodings * (3 * decoder + others)
        return per_frame * config.examples.frames * config.train.batch_size * config.train.steps

    def stages(self) -> list[loop.Stage]:
        steps, trainer = self.config.train.steps, self.trainer
        first = min(self.config.train.representation_steps, steps)
        return [
            loop.Stage("representation", first, trainer.represent, self.batches),
            loop.Stage(
                "adversarial", steps - first, trainer.fine_tune, lambda at: self.batches(first + at)
            ),
        ]

    def _example(self, step: int, row: int) -> Batch:
        """One example with its random numbers, drawn here because XLA compiles them slowly."""
        settings, frames = self.settings, self._examples.frames
        rng = np.random.default_rng([self.config.seed, step, row])
        swappable = [n for n in settings.attributes if n not in self.trainer.meter.in_numpy]
        return {
            "audio": self._examples.draw(self._sounds, rng, settings),
            "normal": rng.standard_normal((2, frames, settings.latent_size), np.float32),
            "white": 2 * rng.random((frames, settings.hop), np.float32) - 1,
            "swap": draw_swap(swappable, rng, row=row, batch_size=self.config.train.batch_size),
        }

    def batches(self, first_step: int) -> Iterator[Batch]:
        size = self.config.train.batch_size
        for step in itertools.count(first_step):
            rows = range(size)[hosts.share_of_batch(size)]
            examples = [self._example(step, row) for row in rows]
            yield jax.tree.map(lambda *leaves: np.stack(leaves), *examples)

    def instrument(self, state: State, step: int) -> FaderRaveInstrument:
        weights = self.trainer.weights(loop.on_host(state))
        for name in ("encoder", "decoder", "prior"):
            weights[name] = jax.tree.map(to_half_precision, weights[name])
        training = {"step": step, "config": shareable(self.config)}
        return FaderRaveInstrument(
            self.settings,
            weights | {"statistics": self.trainer.statistics},
            {"credit": self.recordings.credit, "training": training},
            descriptors=dict(self.trainer.meter.own),
        )

    def preview(self, state: State) -> Preview:
        instrument = self.instrument(state, int(state["step"]))
        sounds = {
            f"held_out/{index}": instrument.render(instrument.encode(piece.audio))
            for index, piece in enumerate(self.split.scored[:_PREVIEWS])
        }
        return Preview({}, sounds, self.settings.sample_rate)
