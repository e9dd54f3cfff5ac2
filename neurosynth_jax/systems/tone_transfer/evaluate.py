"""How well an instrument replays a melody, and the fixed spectra that it should beat."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.analysis.tracking import track_pitch
from neurosynth_jax.dsp.loudness import db_to_gain, loudness_db
from neurosynth_jax.dsp.noise import UNIFORM_POWER
from neurosynth_jax.dsp.oscillators import below_nyquist
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.evaluation.report import Pair
from neurosynth_jax.evaluation.results import Evaluation
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.losses.spectral import ddsp_sizes, multi_scale_spectral
from neurosynth_jax.metrics import lsd_db
from neurosynth_jax.metrics.suite import Scores
from neurosynth_jax.systems.tone_transfer import model
from neurosynth_jax.systems.tone_transfer.examples import Frames
from neurosynth_jax.systems.tone_transfer.settings import Settings

TITLES = {
    "spectral_loss": "Spectral loss",
    "lsd_db": "LSD (dB)",
    "pitch_accuracy": "Pitch within 50 cents (share)",
    "loudness_error_db": "Loudness error (dB)",
}
_SOUNDING_RANGE_DB = 40
_WINDOW_SECONDS = 0.064
_MOST_WINDOWS = 2000

_spectral_loss = jax.jit(multi_scale_spectral, static_argnames="sizes")


def score(original: np.ndarray, estimate: np.ndarray, *, sample_rate: int) -> Scores:
    """Pitch counts where the original is voiced, and loudness within 40 dB of its peak."""
    pair = (original, estimate)
    wanted, heard = (track_pitch(x, sample_rate=sample_rate, tracker="yin") for x in pair)
    right = np.abs(heard.pitch - wanted.pitch)[wanted.voiced] < 0.5
    level, ours = (loudness_db(x, sample_rate=sample_rate, hop=sample_rate // 250) for x in pair)
    sounding = level > level.max() - _SOUNDING_RANGE_DB
    return {
        "spectral_loss": float(_spectral_loss(estimate, original, sizes=ddsp_sizes(sample_rate))),
        "lsd_db": lsd_db(original, estimate),
        "pitch_accuracy": float(right.mean()) if len(right) else None,
        "loudness_error_db": float(np.abs(ours - level)[sounding].mean()),
    }


def mean_spectrum(frames: Frames, places: np.ndarray) -> model.Spectrum:
    """One frame at 0 dBFS: the mean harmonics at `places`, and the median noise between them."""
    settings = frames.settings
    rate, window = settings.sample_rate, np.hanning(round(_WINDOW_SECONDS * settings.sample_rate))
    bin_hz = np.fft.rfftfreq(4 * len(window), 1 / rate)
    band_hz = np.linspace(0, rate / 2, settings.noise_bins)
    harmonics, bands, reach = [], [], len(window) // (2 * settings.hop) + 1
    for place in places[:: len(places) // _MOST_WINDOWS + 1]:
        around = np.clip(place + np.arange(-reach, reach), 0, len(frames.pitch) - 1)
        audio = frames.audio(around).ravel()[reach * settings.hop - len(window) // 2 :]
        spectrum = np.abs(np.fft.rfft(audio[: len(window)] * window, 4 * len(window)))
        spectrum /= 10 ** (frames.loudness[place] / 20)
        f0_hz = midi_to_hz(frames.pitch[place])
        peaks_hz = f0_hz * np.arange(1, settings.harmonics + 1)
        harmonics.append(np.interp(peaks_hz, bin_hz, spectrum, right=0) * 2 / window.sum())
        between_hz = np.arange(f0_hz / 2, rate / 2 + f0_hz, f0_hz)
        floor = np.interp(band_hz, between_hz, np.interp(between_hz, bin_hz, spectrum))
        bands.append(floor / np.sqrt(UNIFORM_POWER * np.sum(window**2)))
    return model.Spectrum(
        jnp.array(np.mean(harmonics, 0)[None]), jnp.array(np.median(bands, 0)[None])
    )


def baselines(
    settings: Settings, mean: model.Spectrum, pitch: np.ndarray, loudness: np.ndarray, seed: int = 0
) -> dict[str, np.ndarray]:
    """Audio [frames · hop] with one spectrum throughout, at the same pitch and level."""
    spectra = {"fixed spectrum": mean._replace(magnitudes=0 * mean.magnitudes)}
    spectra["fixed spectrum and noise"] = mean
    return {
        name: np.asarray(render_fixed(settings, spectrum, pitch, loudness, seed))
        for name, spectrum in spectra.items()
    }


@functools.partial(jax.jit, static_argnums=0)
def render_fixed(
    settings: Settings, mean: model.Spectrum, pitch: jax.Array, loudness: jax.Array, seed: int
) -> jax.Array:
    pitch, loudness = (jnp.append(curve, curve[-1]) for curve in (pitch, loudness))
    gain = db_to_gain(loudness)[:, None]
    amplitudes = below_nyquist(
        midi_to_hz(pitch), gain * mean.amplitudes, sample_rate=settings.sample_rate
    )
    spectrum = model.at_level(
        settings, model.Spectrum(amplitudes, gain * mean.magnitudes), loudness
    )
    shape = (len(pitch), settings.noise_size)
    white = jax.random.uniform(jax.random.key(seed), shape, minval=-1, maxval=1)
    _, audio = model.synthesize(settings, model.silent_synths(settings), pitch, spectrum, white)
    return audio[settings.hop :]


def evaluate(
    instrument: Instrument, frames: Frames, notes: np.ndarray, held_out: Sequence[np.ndarray]
) -> Evaluation:
    """Replays the `held_out` stretches, beside the mean spectrum of the training `notes`."""

    def pairs() -> Iterator[Pair]:
        mean = mean_spectrum(frames, notes)
        for index, places in enumerate(held_out):
            controls, original = frames.controls(places), frames.audio(places).reshape(-1)
            fixed = baselines(frames.settings, mean, controls["pitch"], controls["loudness"])
            yield Pair(f"held_out_{index:02}", original, instrument.render(controls), fixed)

    def summary(results: dict[str, Any]) -> str:
        ours, fixed = results["metrics"], results["baselines"]["fixed spectrum"]
        return (
            f"On held-out audio: spectral loss {ours['spectral_loss']:.2f}, "
            f"against {fixed['spectral_loss']:.2f} for a fixed spectrum"
        )

    return Evaluation(
        pairs(),
        TITLES,
        score=functools.partial(score, sample_rate=instrument.sample_rate),
        facts={
            "Scored on": "audio held out of training, which also chose the step; without the room"
        },
        summary=summary,
    )
