"""The paper's measures: how well the training sounds come back."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.errors import warn
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.metrics import snr_db, suite
from neurosynth_jax.systems.pcinr import unseen
from neurosynth_jax.training.store import Preview

MOST_SCORED = 1024  # The size of the paper's sets.
_SHOWN = ("snr_db", "lsd_db", "mse", "multi_stft_mse", "cdpam")
_PREVIEWS = 4


def score(
    original: np.ndarray, estimate: np.ndarray, *, sample_rate: int, with_cdpam: bool
) -> suite.Scores:
    """The core metrics, and optionally CDPAM. The other optional metrics are for speech."""
    names = [*suite.CORE, "cdpam"] if with_cdpam else suite.CORE
    return suite.compare(original, estimate, sample_rate=sample_rate, names=names)


def reconstruct(instrument: Instrument, sounds: Sounds, most: int = MOST_SCORED) -> Iterator[Pair]:
    """Reconstructs the first training sounds, with silence and unit noise as baselines."""
    latents, rng = np.asarray(instrument.weights["latents"]), np.random.default_rng(0)
    for row, clip in enumerate(sounds.clips[:most]):
        audio = instrument.render({"timbre": latents[row : row + 1]})
        noise = rng.standard_normal(len(audio), np.float32)
        trivial = {"silence": np.zeros_like(audio), "noise": noise}
        yield Pair(clip.name, sounds.audio[row], audio, trivial)


def preview(instrument: Instrument, sounds: Sounds) -> Preview:
    pairs = list(reconstruct(instrument, sounds, _PREVIEWS))
    snr = np.median([snr_db(pair.original, pair.reconstruction) for pair in pairs])
    audio = {f"preview/{index}": pair.reconstruction for index, pair in enumerate(pairs)}
    return Preview(audio, {"preview_snr_db": float(snr)})


def evaluate(
    config: ConfigDict,
    instrument: Instrument,
    sounds: Sounds,
    held_out: unseen.Notes | None,
    workdir: Path,
) -> Evaluation:
    inverted, html = unseen.compare(instrument, held_out, workdir) if held_out else ({}, "")

    def summary(results: dict[str, Any]) -> str:
        if results["metrics"]["mse"] > 0.9 * results["baselines"]["silence"]["mse"]:
            warn(
                "the error stayed at the signal's variance, so the output is silence or noise. The "
                f"likely cause is ω₀ (model.first_omega={config.model.first_omega:g}, "
                f"model.hidden_omega={config.model.hidden_omega:g}), or else too few steps"
            )
        scores = "Median SNR {snr_db:.1f} dB, LSD {lsd_db:.1f} dB".format(**results["metrics"])
        return f"{scores}\n{unseen.summary(inverted)}" if inverted else scores

    with_cdpam = config.preset != "test"
    return Evaluation(
        reconstruct(instrument, sounds),
        _SHOWN,
        score=functools.partial(score, sample_rate=sounds.sample_rate, with_cdpam=with_cdpam),
        facts={"Scored on": "the training sounds, as in the paper"},
        more={"unseen": inverted} if inverted else {},
        sections={"Inverting unseen notes": html},
        summary=summary,
    )
