"""The controls of a full-band note, from a timbre whose levels fit it and from its waveform."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import soxr

from neurosynth_jax.analysis.bandwidth import long_term_spectrum
from neurosynth_jax.compilation import quick_jit
from neurosynth_jax.dsp.noise import UNIFORM_POWER
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.io.limits import MAX_SECONDS
from neurosynth_jax.systems.harmonic import equalizer, least_squares, modulation, synthesis
from neurosynth_jax.systems.harmonic import timbre as layout
from neurosynth_jax.systems.harmonic.analysis import Note
from neurosynth_jax.systems.harmonic.fitting import as_frames
from neurosynth_jax.systems.harmonic.least_squares import HOP, Fit
from neurosynth_jax.systems.harmonic.settings import NOTE_SECONDS, SLICES, Settings


def find_controls(
    settings: Settings, weights: Any, note: Note, levelled: layout.Timbre
) -> dict[str, np.ndarray]:
    timbre = jax.device_get(levelled)
    frames, rate = len(note.pitch) - 1, settings.frame_rate * SLICES * HOP
    count = int(
        np.sum(
            midi_to_hz(note.home) * note.ratios[: settings.phased_partials] < equalizer.FITTED_HZ
        )
    )
    fit = Fit(note.pitch.astype(float), note.ratios[:count], max(note.onset_seconds - 5e-4, 0))

    def rows(fit: Fit) -> tuple[synthesis.Sound, np.ndarray]:
        plain = dataclasses.replace(fit, terms=[])
        return _rows(settings, weights, _as_controls(settings, note, timbre, plain))

    def levels(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
        sound, fall = rows(fit)
        return np.asarray(sound.amplitudes[:, :count], float), fall

    low = fit_length(soxr.resample(note.audio, settings.sample_rate, rate), frames * SLICES * HOP)
    fit, fitted = least_squares.fit_waveform(settings, low, levels, fit)
    if settings.equalizer_bands:
        fitted = fit_length(soxr.resample(fitted, rate, settings.sample_rate), len(note.audio))
        hz, unfitted = long_term_spectrum(note.audio - fitted, settings.sample_rate)
        sound, _ = rows(fit)
        present = np.sum(sound.opening**2, axis=1)
        sines = slice(settings.partials)
        gains = equalizer.fit(
            settings,
            hz,
            unfitted,
            np.median(sound.frequency_hz[:, sines], axis=0),
            present @ sound.amplitudes[:, sines] ** 2 / 2,
            present @ sound.magnitudes**2 * UNIFORM_POWER / settings.noise_bands,
        )
        timbre = timbre._replace(equalizer=gains)
    return _as_controls(settings, note, timbre, fit)


def _rows(settings: Settings, weights: Any, controls: Any) -> tuple[synthesis.Sound, np.ndarray]:
    """The synthesisers' controls and the gain of the release, for each slice of the note."""
    frames = len(controls["pitch"])
    longest = math.ceil(NOTE_SECONDS * settings.frame_rate) + 1  # One compilation for any note.
    padded = controls | {"pitch": np.pad(controls["pitch"], (0, longest - frames), mode="edge")}
    described = jax.device_get(quick_jit(_describe, 0)(settings, weights["network"], padded))
    return jax.tree.map(lambda rows: rows[SLICES - 1 : SLICES * frames], described)


def _describe(settings: Settings, network: Any, controls: Any) -> tuple[synthesis.Sound, jax.Array]:
    (curves, clock), pitch = as_frames(settings, controls), controls["pitch"]
    shape = synthesis.envelope(settings, network, curves, clock)
    sound = synthesis.describe(settings, shape, curves, jnp.append(pitch[:1], pitch[:-1]), clock)
    return sound, jnp.exp(-shape.fall(*clock)).reshape(-1)


def _as_controls(settings: Settings, note: Note, timbre: Any, fit: Fit) -> dict[str, np.ndarray]:
    def filled(values: Any, size: int) -> np.ndarray:
        return np.pad(values, (0, size - len(values)))

    end_seconds = max((len(note.pitch) - 1) / settings.frame_rate - fit.onset_seconds, 1e-3)
    held_seconds = min(max(note.held_seconds, 0), MAX_SECONDS)
    power = np.add.reduceat(note.audio**2, np.arange(0, len(note.audio), settings.hop)) + 1e-12
    home = np.average(fit.pitch[:-1], weights=power)
    terms = filled(np.concatenate([[], *fit.terms]), settings.modulation_terms)
    counts = filled(list(map(len, fit.terms)), settings.phased_partials)
    silent = [(1, synthesis.MODE_RATE, 0, 0)] * (settings.modes - len(fit.modes))
    mode_ratios, rates, amplitudes, phases = np.reshape(sorted(fit.modes) + silent, (-1, 4)).T
    timbre = timbre._replace(
        home=[(home - layout.PITCH_CENTRE) / layout.PITCH_UNIT],
        attack=[fit.attack],
        mode_amplitudes=amplitudes,
        mode_decays=np.log(rates / synthesis.MODE_RATE),
        modulation_times=np.log(
            [fit.knee_seconds, np.clip(held_seconds, 1e-3, end_seconds), end_seconds]
        ),
        modulation_counts=counts / modulation.COUNT_UNIT,
        modulation_terms=np.append(terms.real, terms.imag),
    )
    series = synthesis.stretched_series(np.array([note.stretch]), settings.partials)[0]
    ratios = np.append(fit.ratios, note.ratios[len(fit.ratios) :]) / series
    turns = fit.phases_turns - synthesis.spread_phases(settings)[: len(fit.phases_turns)]
    controls = {
        "pitch": fit.pitch,
        "timbre": np.concatenate(timbre),
        "tuning": 1200 * np.log2(np.append(ratios[1 : settings.tuned_partials], mode_ratios)),
        "phase": np.append(filled(turns, settings.phased_partials), phases),
        "stretch": note.stretch,
        "onset": fit.onset_seconds,
        "length": held_seconds,
    }
    return {name: np.asarray(value, np.float32) for name, value in controls.items()}
