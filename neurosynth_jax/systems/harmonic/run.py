"""A Harmonic PCINR run's training step, batches and instrument, built from a config."""

import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.batches import batch_rows
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import check_range
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.io.cache import remembered
from neurosynth_jax.io.limits import MAX_SECONDS
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.harmonic import analysis, targets
from neurosynth_jax.systems.harmonic import timbre as layout
from neurosynth_jax.systems.harmonic.instrument import HarmonicInstrument
from neurosynth_jax.systems.harmonic.settings import Settings
from neurosynth_jax.systems.harmonic.update import Optimizer, State, Trainer
from neurosynth_jax.training import hosts, loop
from neurosynth_jax.training.configs import shareable
from neurosynth_jax.training.run import check_train_config
from neurosynth_jax.training.store import Preview

_PREVIEWS = 4
_ANALYSIS_REVISION = 2  # Raise it when targets change, to invalidate the cache.
_SETTINGS_OF_ANALYSIS = ("sample_rate", "partials", "bands", "full_band")
_ANALYSIS_FLOPS = 16e9  # Analysing one note, as FLOPs that take as long.


def check_config(config: ConfigDict) -> Settings:
    """Refuses bad values before any data is read."""
    check_train_config(config)
    check_range("inverted", config.inverted, 0, 10**6)
    Optimizer(**config.optimizer)
    return Settings(sample_rate=config.data.sample_rate, **config.model)


def count_flops(config: ConfigDict, sounds: Sounds) -> float:
    points = (targets.HELD_POINTS + targets.RELEASE_POINTS) * config.train.batch_size
    step = 12.0 * config.model.layers * config.model.width**2 * points  # Half are not matmuls.
    return step * config.train.steps + _ANALYSIS_FLOPS * (len(sounds.clips) + 25 * config.inverted)


class Run:
    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        self.config, self.sounds, self.settings = config, sounds, check_config(config)
        measured = (getattr(self.settings, name) for name in _SETTINGS_OF_ANALYSIS)
        key = f"{_ANALYSIS_REVISION} {sounds.fingerprint} {list(measured)}"
        self.targets = remembered("notes", key, self._measure_notes)
        self._stretches = self.targets.pop("stretch")
        players = [
            (clip.player if config.share_latents else None) or clip.name for clip in sounds.clips
        ]
        self.names, self._players = np.unique(players, return_inverse=True)
        optimizer = Optimizer(**config.optimizer)
        self.trainer = Trainer(self.settings, optimizer, len(self.names), len(players))

    def _measure_notes(self) -> dict[str, np.ndarray]:
        measured = []
        for row in progress_bar(range(len(self.sounds.clips)), desc="Analysing", unit="note"):
            note = self.analyze(row)
            measured.append(
                targets.measure(note, self.settings)._asdict() | {"stretch": note.stretch}
            )
        return jax.tree.map(lambda *rows: np.stack(rows), *measured)

    def analyze(self, row: int) -> analysis.Note:
        audio, pitch = self.sounds.audio.take([row])[0], self.sounds.clips[row].pitch
        return analysis.analyze(audio, self.settings, pitch=pitch, sure=True)

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("train", self.config.train.steps, self.trainer, self.batches)]

    def batches(self, first_step: int) -> Iterator[dict[str, Any]]:
        count, size, seed = len(self._players), self.config.train.batch_size, self.config.seed
        for step in itertools.count(first_step):
            rows = batch_rows(step, examples=count, batch_size=size, seed=seed)
            rows = rows[hosts.share_of_batch(size)]
            target = {name: values[rows] for name, values in self.targets.items()}
            yield {"notes": rows, "instruments": np.int32(self._players[rows]), "target": target}

    def instrument(self, state: State, step: int = 0) -> HarmonicInstrument:
        weights, pitches = loop.on_host(state["weights"]), self.targets["pitch"]
        groups = np.split(np.argsort(self._players), np.cumsum(np.bincount(self._players))[:-1])
        kept = {
            "network": jax.tree.map(to_half_precision, weights["network"]),
            "shared": weights["shared"],
            "stretch": np.array([np.median(self._stretches[rows]) for rows in groups], np.float32),
            "home": np.array([np.median(pitches[rows]) for rows in groups], np.float32),
            "pitch_range": np.array([pitches.min(), pitches.max()], np.float32),
        }
        about = {
            "credit": self.sounds.credit,
            "instruments": self.names.tolist(),
            "training": {"step": step, "config": shareable(self.config)},
        }
        return HarmonicInstrument(self.settings, kept, about)

    def learned_controls(self, state: State, row: int, note: analysis.Note) -> Controls:
        """A training note as the network learned it: its latent, but no details or phases."""
        weights = state["weights"]
        latent = np.append(weights["shared"][self._players[row]], weights["own"][row])
        return {
            "timbre": layout.from_latent(self.settings, latent, level=note.level, home=note.home),
            "pitch": np.pad(note.pitch, (note.skipped_frames, 0), mode="edge"),
            "stretch": np.array(note.stretch),
            "onset": np.array(note.onset_seconds + note.skipped_frames / self.settings.frame_rate),
            "length": np.array(np.clip(note.held_seconds, 0, MAX_SECONDS)),
        }

    def preview(self, state: State) -> Preview:
        instrument = self.instrument(state)
        presets = itertools.islice(instrument.presets.values(), _PREVIEWS)
        sounds = {f"preset/{i}": instrument.render(c, seconds=2) for i, c in enumerate(presets)}
        return Preview({}, sounds, self.settings.sample_rate)
