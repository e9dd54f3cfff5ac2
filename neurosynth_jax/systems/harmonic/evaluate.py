"""How well the training notes come back: from their latents, and by inversion."""

from collections.abc import Callable, Iterator

import numpy as np
from ml_collections import ConfigDict

from neurosynth_jax.datasets.sounds import Sounds
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.io.limits import MAX_SECONDS
from neurosynth_jax.systems.harmonic import inversion, timbre
from neurosynth_jax.systems.harmonic.analysis import Note
from neurosynth_jax.systems.harmonic.settings import Settings

_SHOWN = ("lsd_db", "snr_db", "multi_stft_mse")
_LEAST_SCORED = 8


def learned_controls(settings: Settings, latent: np.ndarray, note: Note) -> Controls:
    """A training note as the network learned it: its latent, but no details or phases."""
    return {
        "timbre": timbre.from_latent(settings, latent, level=note.level, home=note.home),
        "pitch": np.pad(note.pitch, (note.skipped_frames, 0), mode="edge"),
        "stretch": np.array(note.stretch),
        "onset": np.array(note.onset_seconds + note.skipped_frames / settings.frame_rate),
        "length": np.array(np.clip(note.held_seconds, 0, MAX_SECONDS)),
    }


def evaluate(
    config: ConfigDict,
    instrument: Instrument,
    sounds: Sounds,
    latents: np.ndarray,
    analyze: Callable[[int], Note],
) -> Evaluation:
    settings, seconds = instrument.settings, config.data.seconds
    count = min(config.inverted or _LEAST_SCORED, len(sounds.clips))

    def pairs() -> Iterator[Pair]:
        for row, clip in enumerate(sounds.clips[:count]):
            original, note = sounds.audio[row], analyze(row)
            audio = instrument.render(
                learned_controls(settings, latents[row], note), seconds=seconds
            )
            baselines = {"silence": np.zeros_like(original)}
            if config.inverted:
                baselines["the learned latent alone"] = audio
                controls = inversion.invert(settings, instrument.weights, note)
                audio = instrument.render(controls, seconds=seconds)
            yield Pair(clip.name, original, audio, baselines)

    how = "inverted from their audio" if config.inverted else "from their latents, without phase"
    summary = "LSD {lsd_db:.1f} dB" + (", median SNR {snr_db:.1f} dB" if config.inverted else "")
    return Evaluation(
        pairs(),
        _SHOWN,
        facts={"Scored on": f"{count} training notes, {how}"},
        summary=lambda results: summary.format(**results["metrics"]),
    )
