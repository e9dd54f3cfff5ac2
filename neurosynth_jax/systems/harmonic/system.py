"""Training the Harmonic PCINR, an autodecoder: the network and two tables of latents."""

import functools
import itertools
import math
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax import parts
from neurosynth_jax.datasets.batches import Table
from neurosynth_jax.datasets.sounds import USE_FULL_BAND, Sounds
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.model_file import to_half_precision
from neurosynth_jax.io.cache import remembered
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.harmonic import analysis, evaluate, model, targets
from neurosynth_jax.systems.harmonic.instrument import HarmonicInstrument
from neurosynth_jax.systems.harmonic.settings import Settings
from neurosynth_jax.systems.harmonic.targets import Target
from neurosynth_jax.training.checks import MOST
from neurosynth_jax.training.loop import Stage
from neurosynth_jax.training.optimizers import named_optimizer, warm_cosine
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Batch, Metrics, State, System

_TAIL_WEIGHT = 0.02
_PREVIEWS = 4
_ANALYSIS_REVISION = 2  # Raise it when targets change, to invalidate the cache.
_SETTINGS_OF_ANALYSIS = ("sample_rate", "partials", "bands", "full_band")


def _settings(config: ConfigDict) -> Settings:
    return parts.settings_of(Settings, config.model, sample_rate=config.data.sample_rate)


class HarmonicSystem(System):
    """Its networks are the `network`, and latents that are `shared` or each note's `own`."""

    name, title = "harmonic", "Harmonic PCINR"
    reading: ClassVar = {"for_split": False, "full_band": USE_FULL_BAND}
    ranges: ClassVar = {
        "inverted": (0, 10**6),
        "optimizer.decay_steps": (1, MOST),
        "optimizer.latent_*": (0, math.inf),
        "optimizer.own_dropout": (0, 1),
    }

    @classmethod
    def check(cls, config: ConfigDict) -> None:
        parts.network(_settings(config), "network")

    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        super().__init__(config, sounds)
        self.settings = _settings(config)
        measured = (getattr(self.settings, name) for name in _SETTINGS_OF_ANALYSIS)
        key = f"{_ANALYSIS_REVISION} {sounds.fingerprint} {list(measured)}"
        self.targets = remembered("notes", key, self._measure_notes)
        self._stretches = self.targets.pop("stretch")
        players = [(x.player if config.share_latents else None) or x.name for x in sounds.clips]
        self.names, self._players = np.unique(players, return_inverse=True)

    def _measure_notes(self) -> dict[str, np.ndarray]:
        rows = progress_bar(range(len(self.sounds.clips)), desc="Analysing", unit="note")
        measured = [
            targets.measure(note, self.settings)._asdict() | {"stretch": note.stretch}
            for note in map(self.analyze, rows)
        ]
        return jax.tree.map(lambda *rows: np.stack(rows), *measured)

    def analyze(self, row: int) -> analysis.Note:
        audio, pitch = self.sounds.audio[row], self.sounds.clips[row].pitch
        return analysis.analyze(audio, self.settings, pitch=pitch, sure=True)

    def init(self, key: jax.Array) -> State:
        keys, settings = jax.random.split(key, 3), self.settings
        params = {
            "network": model.initial_params(settings, keys[0]),
            "shared": 0.01 * jax.random.normal(keys[1], (len(self.names), settings.shared_size)),
            "own": 0.01 * jax.random.normal(keys[2], (len(self._players), settings.own_size)),
        }
        return {"params": params}

    def start_from(self, instrument: Instrument) -> State:
        """An instrument that it has learned keeps its latent, and the others start at the mean."""
        shared = np.asarray(instrument.weights["shared"])
        known = dict(zip(instrument.about.get("instruments", ()), shared, strict=False))
        table = np.stack([known.get(name, shared.mean(axis=0)) for name in self.names])
        return {"params": {"network": instrument.weights["network"], "shared": table}}

    def optimizer(self, network: str) -> optax.GradientTransformation:
        section = self.config.optimizer
        if network == "network":
            return named_optimizer(section, warm_cosine(section.learning_rate, section.decay_steps))
        return optax.adam(warm_cosine(section.latent_rate, section.decay_steps))

    def stages(self) -> list[Stage]:
        train = self.config.train
        table = Table(self._take, len(self._players), train.batch_size, self.config.seed)
        return [Stage("train", train.steps, self.update, table)]

    def _take(self, rows: np.ndarray) -> Batch:
        target = {name: values[rows] for name, values in self.targets.items()}
        return {"notes": rows, "instruments": np.int32(self._players[rows]), "target": target}

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        state, loss = self.descend(state, lambda params: self.batch_loss(params, batch, keys))
        return state, {"loss": loss}

    def batch_loss(self, params: Any, batch: Batch, keys: jax.Array) -> jax.Array:
        settings, section, target = self.settings, self.config.optimizer, Target(**batch["target"])

        def draw(key: jax.Array) -> tuple[jax.Array, jax.Array]:
            keep_key, noise_key = jax.random.split(key)
            keep = jax.random.uniform(keep_key, (1,)) >= section.own_dropout
            return keep, jax.random.normal(noise_key, (settings.latent_size,))

        keep, noise = jax.vmap(draw)(keys)
        own = keep * params["own"][batch["notes"]]
        latent = jnp.concatenate([params["shared"][batch["instruments"]], own], axis=1)
        inputs = target.pitch, target.partial_hz, target.age_seconds
        envelope = model.envelope(
            settings, params["network"], latent + section.latent_noise * noise, *inputs
        )
        fall = envelope.fall(target.age_seconds, target.released_seconds)[..., None]
        compare = parts.reconstruction_loss(self.config.loss)
        losses = jax.vmap(functools.partial(targets.level_loss, settings, compare=compare))(
            envelope.partials - fall, envelope.noise - fall, target
        )
        tail_error = optax.huber_loss(envelope.tail_rate[:, -1], jnp.minimum(target.tail_rate, 3))
        losses += _TAIL_WEIGHT * jnp.where(target.tail_rate != 0, tail_error, 0)
        return jnp.mean(losses + section.latent_penalty * jnp.sum(latent**2, axis=1))

    def instrument(self, state: State) -> HarmonicInstrument:
        params, pitches = state["params"], self.targets["pitch"]
        groups = np.split(np.argsort(self._players), np.cumsum(np.bincount(self._players))[:-1])
        weights = {
            "network": jax.tree.map(to_half_precision, params["network"]),
            "shared": params["shared"],
            "stretch": np.array([np.median(self._stretches[rows]) for rows in groups], np.float32),
            "home": np.array([np.median(pitches[rows]) for rows in groups], np.float32),
            "pitch_range": np.array([pitches.min(), pitches.max()], np.float32),
        }
        return HarmonicInstrument(self.settings, weights, {"instruments": self.names.tolist()})

    def preview(self, state: State) -> Preview:
        instrument = self.instrument(state)
        presets = itertools.islice(instrument.presets.values(), _PREVIEWS)
        return Preview(
            {f"preset/{i}": instrument.render(x, seconds=2) for i, x in enumerate(presets)}
        )

    def evaluate(self, state: State, workdir: Path) -> Evaluation:
        latents = np.hstack([state["params"]["shared"][self._players], state["params"]["own"]])
        return evaluate.evaluate(
            self.config, self.instrument(state), self.sounds, latents, self.analyze
        )
