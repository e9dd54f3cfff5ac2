"""A PCINR run's training step, batches and instrument, built from a config."""

import math
from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.batches import batch_rows
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import UserError, check_range
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.metrics import snr_db
from neurosynth_jax.systems.pcinr import decoder
from neurosynth_jax.systems.pcinr.decoder import Decoder
from neurosynth_jax.systems.pcinr.instrument import PcinrInstrument
from neurosynth_jax.systems.pcinr.objective import Loss
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.systems.pcinr.update import Optimizer, State, Trainer
from neurosynth_jax.training import hosts, loop
from neurosynth_jax.training.configs import override, shareable
from neurosynth_jax.training.run import check_train_config
from neurosynth_jax.training.store import Preview

MOST_SCORED = 1024  # The size of the paper's sets.
_PREVIEW_SOUNDS = 4


def check_config(config: ConfigDict) -> None:
    """Refuses bad values before any data is read."""
    if "framed" in config.variants:
        raise UserError("framed is a model of its own: train it with python -m experiments.pcinr")
    check_train_config(config)
    check_range("data_rms", config.data_rms, 0, math.inf)
    optimizer = Optimizer(**config.optimizer)
    model, loss = Decoder(Settings(**config.model)), Loss(**config.loss)
    if loss.derivative == "analytic" and not model.continuous:
        raise UserError("a TCNN has no analytic derivative: use loss.derivative=finite")
    if loss.derivative == "analytic" and optimizer.bfloat16_gradients:
        raise UserError(
            "bfloat16 gradients have no analytic derivative: use loss.derivative=finite"
        )


def set_epochs(config: ConfigDict, epochs: int, *, sounds: int) -> None:
    """Sets the steps, and any learning-rate decay, to last `epochs` over this many sounds."""
    steps = math.ceil(epochs * sounds / config.train.batch_size)
    config.train.preview_every = max(config.train.preview_every, steps // 2)
    decay_steps = steps if config.optimizer.decay_steps else 0
    override(config, {"train.steps": steps, "optimizer.decay_steps": decay_steps})


class Run:
    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        self.config, self.sounds = config, sounds
        self.settings = Settings(
            sample_rate=sounds.sample_rate, window=len(sounds.audio[0]), **config.model
        )
        optimizer = Optimizer(**config.optimizer)
        self.trainer = Trainer(
            Decoder(self.settings, optimizer.bfloat16_gradients),
            Loss(**config.loss),
            optimizer,
            sounds=len(sounds.clips),
            batch_size=config.train.batch_size,
        )
        self.gain = np.float32(sounds.rms / config.data_rms if config.data_rms else 1)

    @property
    def flops(self) -> float:
        loss, train, window = self.trainer.loss, self.config.train, self.settings.window
        points = loss.count_points(window) + loss.count_excerpt(window)
        return 3.0 * self.trainer.model.flops(points) * train.batch_size * train.steps

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("train", self.config.train.steps, self.trainer, self.batches)]

    def batches(self, first_step: int) -> Iterator[dict[str, np.ndarray]]:
        count, batch_size, seed = len(self.sounds.clips), self.trainer.batch_size, self.config.seed
        share = hosts.share_of_batch(batch_size)

        def rows_at(step: int) -> np.ndarray:
            return batch_rows(step, examples=count, batch_size=batch_size, seed=seed)[share]

        for rows, audio in self.sounds.audio.batches(rows_at, first_step):
            yield {"rows": rows, "audio": audio / self.gain}

    def instrument(self, state: State, step: int = 0) -> PcinrInstrument:
        weights = loop.on_host({name: state[name] for name in state if name != "optimizer"})
        if self.settings.autoencoder:
            audio = self.sounds.audio.take(range(min(len(self.sounds.clips), MOST_SCORED)))
            latents = decoder.encode(self.settings, weights["encoder"], audio / self.gain)
            weights["latents"] = np.asarray(latents)
        about = {
            "credit": self.sounds.credit,
            "sounds": self.sounds.names[: len(weights["latents"])],
            "training": {"step": step, "config": shareable(self.config)},
        }
        return PcinrInstrument(self.settings, weights | {"gain": self.gain}, about)

    def preview(self, state: State) -> Preview:
        pairs = list(reconstruct(self.instrument(state), self.sounds, _PREVIEW_SOUNDS))
        snr = np.median([snr_db(pair.original, pair.reconstruction) for pair in pairs])
        sounds = {f"preview/{index}": pair.reconstruction for index, pair in enumerate(pairs)}
        return Preview({"preview_snr_db": float(snr)}, sounds, self.sounds.sample_rate)


def reconstruct(instrument: Instrument, sounds: Sounds, most: int = MOST_SCORED) -> Iterator[Pair]:
    """Reconstructs the first training sounds, with silence and unit noise as baselines."""
    latents, rng = np.asarray(instrument.weights["latents"]), np.random.default_rng(0)
    for row, clip in enumerate(sounds.clips[:most]):
        audio = instrument.render({"timbre": latents[row : row + 1]})
        noise = rng.standard_normal(len(audio), np.float32)
        trivial = {"silence": np.zeros_like(audio), "noise": noise}
        yield Pair(clip.name, sounds.audio.take([row])[0], audio, trivial)
