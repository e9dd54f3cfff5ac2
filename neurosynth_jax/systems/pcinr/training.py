"""A PCINR run, from a config to a full run folder."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.data.batches import batch_indices
from neurosynth_jax.data.sounds import Sounds, load_sounds
from neurosynth_jax.errors import UserError, check_range, warn
from neurosynth_jax.instrument import model_file
from neurosynth_jax.metrics import snr_db
from neurosynth_jax.systems.pcinr.instrument import PcinrInstrument
from neurosynth_jax.systems.pcinr.model import Pcinr
from neurosynth_jax.systems.pcinr.objective import Loss
from neurosynth_jax.systems.pcinr.settings import Settings
from neurosynth_jax.systems.pcinr.update import Optimizer, State, Trainer
from neurosynth_jax.training import banner, loop, run_folder
from neurosynth_jax.training.report import Pair
from neurosynth_jax.training.results import write_results

_PREVIEW_SOUNDS = 4
_MOST_SCORED = 1024  # The size of the paper's sets.


class Run:
    """The parts that a config and its sounds give."""

    def __init__(self, config: ConfigDict, sounds: Sounds) -> None:
        self.config, self.sounds = config, sounds
        settings = Settings(
            sample_rate=sounds.sample_rate, window=sounds.audio.shape[1], **config.model
        )
        self.trainer = Trainer(
            Pcinr(settings),
            Loss(**config.loss),
            Optimizer(**config.optimizer),
            sounds=len(sounds.clips),
            batch_size=config.train.batch_size,
        )
        self.gain = np.float32(sounds.rms / config.data_rms if config.data_rms else 1)

    @property
    def flops(self) -> float:
        model, train = self.trainer.model, self.config.train
        points = self.trainer.loss.count_points(model.settings.window) * train.batch_size
        return 3.0 * model.flops_per_point() * points * train.steps

    def stages(self) -> list[loop.Stage]:
        return [loop.Stage("train", self.config.train.steps, self.trainer.update, self._batches)]

    def _batches(self, first_step: int) -> Iterator[dict[str, np.ndarray]]:
        for rows in batch_indices(
            len(self.sounds.clips),
            batch_size=self.config.train.batch_size,
            seed=self.config.seed,
            first_step=first_step,
        ):
            yield {"rows": rows, "audio": self.sounds.audio[rows] / self.gain}

    def instrument(self, state: State, step: int = 0) -> PcinrInstrument:
        config = json.loads(self.config.to_json())
        # A model gets shared; the folders above the data are nobody else's business.
        config["data"]["source"] = Path(config["data"]["source"]).name
        config["train"] = {"batch_size": self.config.train.batch_size}  # The rest leaves no trace.
        about = {
            "credit": self.sounds.credit,
            "sounds": self.sounds.names,
            "training": {"step": step, "config": config},
        }
        weights = {"network": state["network"], "latents": state["latents"], "gain": self.gain}
        return PcinrInstrument(self.trainer.model.settings, loop.on_host(weights), about)

    def pairs(self, state: State, most: int) -> Iterator[Pair]:
        """The first training sounds, each beside what its own latent gives."""
        instrument = self.instrument(state)
        for row, clip in enumerate(self.sounds.clips[:most]):
            curve = instrument.weights["latents"][row : row + 1]
            yield Pair(clip.name, self.sounds.audio[row], instrument.render({"timbre": curve}))

    def preview(self, state: State) -> loop.Preview:
        pairs = list(self.pairs(state, _PREVIEW_SOUNDS))
        snr = np.median([snr_db(pair.original, pair.reconstruction) for pair in pairs])
        sounds = {f"preview/{index}": pair.reconstruction for index, pair in enumerate(pairs)}
        return loop.Preview({"preview_snr_db": float(snr)}, sounds, self.sounds.sample_rate)


def check_config(config: ConfigDict) -> None:
    """Refuses bad values before any data is read."""
    loop.check_train_config(config.train)
    check_range("seed", config.seed, 0, 2**31 - 1)
    check_range("data_rms", config.data_rms, 0, math.inf)
    Settings(**config.model), Loss(**config.loss), Optimizer(**config.optimizer)


def train(config: ConfigDict, workdir: Path) -> dict[str, Any]:
    """Trains or resumes, fills the run folder, and returns the contents of results.json."""
    check_config(config)
    if config.preset == "paper" and not config.data.source:
        raise UserError("the paper trains on NSynth: pass --data with a folder of its notes")
    banner.say_preset("PCINR", config)
    sounds = load_sounds(config.data)
    run = Run(config, sounds)
    banner.say_plan(config, flops=run.flops, workdir=workdir)
    with run_folder.claim(
        workdir, "pcinr", config, fingerprint=sounds.fingerprint, names=sounds.names
    ):
        state, step = loop.train(
            run.trainer.initial_state(config.seed),
            run.stages(),
            config.train,
            workdir=workdir,
            seed=config.seed,
            preview=run.preview,
            on_checkpoint=lambda *at: run.instrument(*at).save(workdir / model_file.FILE_NAME),
        )
        source = Path(config.data.source).name or "the built-in notes"
        facts = {
            "Network": f"{run.instrument(state).parameter_count:,} parameters, {step:,} steps",
            "Data": f"{len(sounds.clips)} sounds of {config.data.seconds:g} s from {source}",
            "Scored on": "the training sounds, as in the paper",
            "Credit": sounds.credit,
        }
        results = write_results(
            workdir,
            run.pairs(state, _MOST_SCORED),
            count=min(len(sounds.clips), _MOST_SCORED),
            sample_rate=sounds.sample_rate,
            title=f"PCINR: {banner.words(config)}",
            facts=facts,
            step=step,
        )
    banner.say_results(results, workdir)
    if results["metrics"]["mse"] > 0.9 * results["baselines"]["silence"]["mse"]:
        warn(
            "the error stayed at the signal's variance, so the output is silence or noise. The "
            f"likely cause is ω₀ (model.first_omega={config.model.first_omega:g}, "
            f"model.hidden_omega={config.model.hidden_omega:g}), or else too few steps"
        )
    return results
