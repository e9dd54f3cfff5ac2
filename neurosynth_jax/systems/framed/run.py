"""A framed PCINR run's training step, batches and instrument, built from a config."""

import itertools
from collections.abc import Iterator

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import check_range
from neurosynth_jax.evaluation.results import spaced
from neurosynth_jax.io.audio import peak
from neurosynth_jax.metrics import lsd_db, snr_db
from neurosynth_jax.systems.framed.crops import Crops, hold_out
from neurosynth_jax.systems.framed.instrument import FramedInstrument
from neurosynth_jax.systems.framed.settings import Settings
from neurosynth_jax.systems.framed.update import Optimizer, State, Trainer
from neurosynth_jax.training import hosts, loop
from neurosynth_jax.training.configs import shareable
from neurosynth_jax.training.run import check_train_config
from neurosynth_jax.training.store import Preview

_PREVIEW_SOUNDS = 4
_ONSET_SHARE = 0.01  # Of a sound's peak.
# A crop takes as long as this many operations of a matrix product, at the presets' sizes.
_CROP_FLOPS = 1.5e9


def check_config(config: ConfigDict) -> Trainer:
    """Refuses bad values before any data is read."""
    check_train_config(config)
    check_range("split.validation", config.split.validation, 0, 0.5)
    settings = Settings(sample_rate=config.data.sample_rate, **config.model)
    return Trainer(settings, Optimizer(**config.optimizer))


def resynthesize(instrument: FramedInstrument, audio: np.ndarray) -> np.ndarray:
    """Through a code that is rounded to 16 bits."""
    code = {name: x.astype(np.float16) for name, x in instrument.encode(audio).items()}
    return instrument.render(code)[: len(audio)]


class Run:
    def __init__(self, config: ConfigDict, sounds: Sounds, trainer: Trainer) -> None:
        self.config, self.sounds, self.trainer = config, sounds, trainer
        self.held_out = hold_out(sounds, config.split.validation)
        self.trained = sorted(set(range(len(sounds.clips))) - set(self.held_out))
        self._crops = Crops(sounds, self.trained)

    @property
    def flops(self) -> float:
        return _CROP_FLOPS * self.config.train.batch_size * self.config.train.steps

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("train", self.config.train.steps, self.trainer, self.batches)]

    def batches(self, first_step: int) -> Iterator[np.ndarray]:
        size = self.config.train.batch_size
        places = np.arange(size)[hosts.share_of_batch(size)]
        for step in itertools.count(first_step):
            rngs = (np.random.default_rng([self.config.seed, step, place]) for place in places)
            yield np.stack([self._crops.draw(rng) for rng in rngs])

    def instrument(self, state: State, step: int = 0) -> FramedInstrument:
        training = {"step": step, "config": shareable(self.config)}
        about = {"credit": self.sounds.credit, "training": training}
        weights = {"network": loop.on_host(state["network"])}
        return FramedInstrument(self.trainer.settings, weights, about)

    def excerpts(self, most: int) -> dict[str, np.ndarray]:
        """A second from the onset of each held-out sound, or else of each training sound."""
        found = {}
        for row in spaced(self.held_out or self.trained, most):
            sound = self.sounds.audio[row]
            onset = int(np.argmax(abs(sound) >= _ONSET_SHARE * peak(sound)))
            found[self.sounds.clips[row].name] = sound[onset : onset + self.sounds.sample_rate]
        return found

    def preview(self, state: State) -> Preview:
        instrument, originals = self.instrument(state), self.excerpts(_PREVIEW_SOUNDS).values()
        estimates = [resynthesize(instrument, original) for original in originals]
        scores = {
            "preview_snr_db": float(np.median(list(map(snr_db, originals, estimates)))),
            "preview_lsd_db": float(np.mean(list(map(lsd_db, originals, estimates)))),
        }
        sounds = {f"preview/{index}": audio for index, audio in enumerate(estimates)}
        return Preview(scores, sounds, self.sounds.sample_rate)
