"""Training PCINR: the network by AdaBelief, and a table of latents by plain descent."""

import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from ml_collections import ConfigDict

from neurosynth_jax import parts
from neurosynth_jax.datasets.batches import Table
from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import UserError, unknown
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.nn.batching import sum_losses
from neurosynth_jax.systems.pcinr import evaluate, losses, model, unseen
from neurosynth_jax.systems.pcinr.instrument import PcinrInstrument
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.training import hosts
from neurosynth_jax.training.loop import Stage
from neurosynth_jax.training.optimizers import named_optimizer, warm_cosine
from neurosynth_jax.training.store import Preview
from neurosynth_jax.training.system import Batch, Metrics, State, System

_PLATEAU_FACTOR = 0.95
_WIDE = 128  # A narrower layer spends its time on sines, not on products.
_DERIVATIVES = ("finite", "analytic")


class PcinrSystem(System):
    """Its networks are the `network`, and either a table of `latents` or an `encoder`."""

    name, title = "pcinr", "PCINR"
    reading: ClassVar = {"for_split": False}
    ranges: ClassVar = {
        "loss.*points": (2, 10**8),
        "data_rms": (0, math.inf),
        "unseen_notes": (0, 64),
        "optimizer.latent_spread": (0, math.inf),
        "optimizer.plateau_epochs": (0, math.inf),
    }

    @classmethod
    def check(cls, config: ConfigDict) -> None:
        decoder = model.Decoder(parts.settings_of(Settings, config.model))
        if config.loss.derivative not in _DERIVATIVES:
            raise unknown("loss.derivative", config.loss.derivative, _DERIVATIVES)
        has_slope = decoder.continuous and config.train.precision != "bfloat16"
        if config.loss.derivative == "analytic" and not has_slope:
            raise UserError(
                "a TCNN and bfloat16 have no analytic derivative: use loss.derivative=finite"
            )

    @classmethod
    def bfloat16_platforms(cls, config: ConfigDict) -> Sequence[str]:
        is_papers = config.model.architecture == "pcinr" and not config.model.autoencoder
        gains = is_papers and config.model.width >= _WIDE and config.loss.derivative == "finite"
        return ("cpu", "gpu", "tpu") if gains else ()

    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        super().__init__(config, sounds)
        sizes = {"sample_rate": sounds.sample_rate, "window": len(sounds.audio[0])}
        self.settings = parts.settings_of(Settings, config.model, **sizes)
        self.decoder = model.Decoder(self.settings)
        self.gain = np.float32(sounds.rms / config.data_rms if config.data_rms else 1)
        self._unseen: unseen.Notes | None = None

    def init(self, key: jax.Array) -> State:
        network_key, latent_key = jax.random.split(key)
        params = {"network": self.decoder.initial_params(network_key)}
        if self.settings.autoencoder:
            params["encoder"] = model.initial_encoder(self.settings, latent_key)
        else:
            shape = len(self.sounds.clips), self.settings.latent_size
            params["latents"] = self.config.optimizer.latent_spread * jax.random.normal(
                latent_key, shape
            )
        return {"params": params}

    def start_from(self, instrument: Instrument) -> State:
        """A sound that it has learned keeps its latent, and the others start at the mean."""
        latents = np.asarray(instrument.weights["latents"])
        known = dict(zip(instrument.about.get("sounds", ()), latents, strict=False))
        shape = len(self.sounds.clips), latents.shape[1]
        noise = np.random.default_rng(self.config.seed).normal(size=shape)
        fresh = latents.mean(axis=0)[None] + self.config.optimizer.latent_spread * noise
        table = np.stack(list(map(known.get, self.sounds.names, fresh)))
        return {"params": {**instrument.weights, "latents": table}}

    def optimizer(self, network: str) -> optax.GradientTransformation:
        section = self.config.optimizer
        if network == "latents":
            return optax.sgd(section.latent_rate)
        rate = section.learning_rate
        rate = warm_cosine(rate, section.decay_steps) if section.decay_steps else rate
        chain = [named_optimizer(section, rate)]
        if section.plateau_epochs:
            epoch = math.ceil(len(self.sounds.clips) / self.config.train.batch_size)
            plateau = optax.contrib.reduce_on_plateau
            chain.append(plateau(_PLATEAU_FACTOR, section.plateau_epochs, accumulation_size=epoch))
        return optax.chain(*chain)

    def stages(self) -> list[Stage]:
        train = self.config.train
        table = Table(self._take, len(self.sounds.clips), train.batch_size, self.config.seed)
        return [Stage("train", train.steps, self.update, table)]

    def _take(self, rows: np.ndarray) -> Batch:
        return {"rows": rows, "audio": self.sounds.audio.take(rows) / self.gain}

    def update(self, state: State, batch: Batch, keys: jax.Array) -> tuple[State, Metrics]:
        section, window = self.config.loss, self.settings.window
        indices = jax.vmap(lambda key: losses.draw_points(section, key, window))(keys)

        def loss(params: Any) -> jax.Array:
            if self.settings.autoencoder:
                latents = model.encode(self.settings, params["encoder"], batch["audio"])
            else:
                latents = jnp.asarray(params["latents"])[batch["rows"]]
            return self.batch_loss(params["network"], latents, batch["audio"], indices)

        state, value = self.descend(state, loss)
        return state, {"loss": value / min(section.points, window)}

    def batch_loss(
        self, network: Any, latents: jax.Array, audio: jax.Array, indices: jax.Array
    ) -> jax.Array:
        """The mean loss of [sounds, window] audio at its [sounds, points] indices."""

        def sound_loss(shared: Any, own: Any, data: Any) -> jax.Array:
            sound = functools.partial(self.decoder.synthesize, shared, own)
            return losses.sound_loss(self.config.loss, sound, *data)

        shared, own = self.decoder.prepare(network, latents)
        total = sum_losses(sound_loss, shared, own, (audio, indices)) / len(audio)
        if weight_decay := self.config.loss.weight_decay:
            total += weight_decay / 2 * model.squared_weights(shared)
        return total

    def instrument(self, state: State) -> PcinrInstrument:
        weights = state["params"] | {"gain": self.gain}
        if self.settings.autoencoder:
            rows = range(min(len(self.sounds.clips), evaluate.MOST_SCORED))
            audio = self.sounds.audio.take(rows) / self.gain
            weights["latents"] = np.asarray(model.encode(self.settings, weights["encoder"], audio))
        names = self.sounds.names[: len(weights["latents"])]
        return PcinrInstrument(self.settings, weights, {"sounds": names})

    def preview(self, state: State) -> Preview:
        return evaluate.preview(self.instrument(state), self.sounds)

    def prepare(self, workdir: Path) -> Path:
        if self.config.unseen_notes and hosts.is_leader():
            self._unseen = unseen.begin(self.sounds, self.config.unseen_notes)
        return workdir

    def evaluate(self, state: State, workdir: Path) -> Evaluation:
        instrument = self.instrument(state)
        return evaluate.evaluate(self.config, instrument, self.sounds, self._unseen, workdir)
