"""From an analysed note to the controls that play it."""

import math
from typing import Any

import jax
import numpy as np

from neurosynth_jax.compilation import OPTIMIZED, jit_with, quick_jit
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.io.limits import MAX_SECONDS
from neurosynth_jax.systems.harmonic import full_band, modes, synthesis, targets
from neurosynth_jax.systems.harmonic import timbre as layout
from neurosynth_jax.systems.harmonic.analysis import Note
from neurosynth_jax.systems.harmonic.fitting import Plan, as_controls, fit_levels, fit_waveform
from neurosynth_jax.systems.harmonic.settings import Settings


def invert(settings: Settings, weights: Any, note: Note, plan: Plan | None = None) -> Controls:
    """The controls that play `note`."""
    plan, rate = plan or Plan(), settings.sample_rate
    blank = layout.unpack(settings, layout.from_latent(settings, np.zeros(1)))
    power = note.audio.astype(np.float64) ** 2 + 1e-20
    middle_seconds = max(np.average(np.arange(len(power)), weights=power) / rate, 0.02)
    span_seconds = min(len(power) / rate, note.held_seconds, 8 * middle_seconds) / 2
    home = (note.home - layout.PITCH_CENTRE) / layout.PITCH_UNIT
    blank = blank._replace(
        home=blank.home + home, span=blank.span + math.log(max(span_seconds, 0.01))
    )
    timbre = quick_jit(fit_levels, 0, 1)(
        settings, plan, weights, targets.measure(note, settings), blank
    )

    if settings.full_band:
        return _restore(settings, note, full_band.find_controls(settings, weights, note, timbre))
    free, fixed = starting_point(settings, note, timbre, middle_seconds=middle_seconds)
    if plan.waveform_steps:

        def fit(free: Any, fixed: Any, *part: float) -> Any:
            given = settings, plan, weights["network"], free, fixed, np.array(part, np.float32)
            # On the host, as at first, so that the next call needs no second tracing.
            return jax.device_get(jit_with(OPTIMIZED, fit_waveform, 0, 1)(*given))

        free, residual = fit(free, fixed, 0, 1)
        if settings.modes:
            free, fixed = _add_modes(settings, note, residual, free, fixed)
        free, _ = fit(free, fixed, 0, 0.5)
        free, _ = fit(free, fixed, 0.5, 1)
    fitted = quick_jit(as_controls, 0)(settings, free, fixed)
    return _restore(settings, note, fitted)


def starting_point(
    settings: Settings, note: Note, timbre: layout.Timbre, *, middle_seconds: float
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The initial values that `fit_waveform` optimises (`free`) and its constants (`fixed`)."""
    # Whole seconds, in powers of two, so that three compilations serve every length.
    seconds = 2 ** math.ceil(math.log2(max(len(note.audio) / settings.sample_rate, 1)))
    frames = math.ceil(seconds * settings.frame_rate)
    series = synthesis.stretched_series(np.array([note.stretch]), settings.partials)[0]
    tuned, phased = slice(1, settings.tuned_partials), slice(settings.phased_partials)
    home_hz = midi_to_hz(note.home)

    def and_modes(values: np.ndarray, filler: float) -> np.ndarray:
        return np.append(values, np.full(settings.modes, filler))

    fixed = {
        "audio": fit_length(note.audio, frames * settings.hop),
        "counted": np.arange(frames * settings.hop) < len(note.audio),
        "pitch": np.pad(note.pitch, (0, frames + 1 - len(note.pitch)), mode="edge"),
        "tuning": and_modes(1200 * np.log2(note.ratios / series)[tuned], 0),
        "tuned_hz": and_modes(home_hz * note.ratios[tuned], home_hz),
        "pivot_seconds": np.full(settings.tuned_partials - 1 + settings.modes, middle_seconds),
        "phase": and_modes((note.phases_turns - synthesis.spread_phases(settings))[phased], 0),
        "stretch": note.stretch,
        "length": min(max(note.held_seconds, 0), MAX_SECONDS),
    }
    fixed = {name: np.asarray(value, np.float32) for name, value in fixed.items()}
    free = {
        "timbre": timbre,
        "pitch_turns": np.zeros_like(fixed["pitch"]),
        "tuning_turns": np.zeros_like(fixed["tuning"]),
        "phase_turns": np.zeros_like(fixed["phase"]),
        "onset": np.float32(max(note.onset_seconds - synthesis.ATTACK_SECONDS / 4, 0)),
    }
    return free, fixed


def _add_modes(
    settings: Settings,
    note: Note,
    residual: np.ndarray,
    free: dict[str, Any],
    fixed: dict[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    rate, count = settings.sample_rate, settings.modes
    onset = min(round(max(float(free["onset"]), 0) * rate), len(residual) - 1)
    pursued = modes.pursue(residual[onset:], count=count, sample_rate=rate)
    hz, decay_rates, amplitudes, phases = np.array(pursued).T
    # A mode follows the pitch curve, so its ratio is to the mean pitch while it sounds.
    pitch = np.asarray(quick_jit(as_controls, 0)(settings, free, fixed)["pitch"])
    f0_hz, seconds = midi_to_hz(pitch), np.arange(len(pitch)) / settings.frame_rate
    life = np.exp(-2 * decay_rates[:, None] * np.abs(seconds - onset / rate))
    ratios = hz / (life @ f0_hz / life.sum(axis=1))

    def with_modes(name: str, values: np.ndarray) -> np.ndarray:
        return np.append(fixed[name][:-count], values).astype(np.float32)

    fixed = fixed | {
        "tuning": with_modes("tuning", 1200 * np.log2(ratios)),
        "tuned_hz": with_modes("tuned_hz", hz),
        "pivot_seconds": with_modes(
            "pivot_seconds", np.minimum(0.5 / decay_rates + onset / rate, 0.4)
        ),
        "phase": with_modes("phase", (phases - ratios * f0_hz[0] * onset / rate) % 1),
    }
    timbre = free["timbre"]._replace(
        mode_amplitudes=np.float32(amplitudes),
        mode_decays=np.float32(np.log(decay_rates / synthesis.MODE_RATE)),
    )
    return free | {"timbre": timbre}, fixed


def _restore(settings: Settings, note: Note, fitted: dict[str, Any]) -> Controls:
    """The final controls, with the level and the leading silence that analysis removed."""
    controls = {name: np.array(value, np.float32) for name, value in fitted.items()}
    controls["timbre"][settings.latent_size] += note.level
    pitch, skipped_seconds = controls["pitch"], note.skipped_frames / settings.frame_rate
    at_start = {name: value[None] for name, value in controls.items()} | {"pitch": pitch[:1]}
    ratios = np.asarray(quick_jit(synthesis.frequency_ratios, 0)(settings, at_start))[0]
    ratios = np.delete(ratios, np.s_[settings.phased_partials : settings.partials])
    turned = midi_to_hz(float(pitch[0])) * skipped_seconds * ratios.astype(np.float64)
    return controls | {
        "pitch": np.pad(pitch[: len(note.pitch)], (note.skipped_frames, 0), mode="edge"),
        "phase": ((controls["phase"] - turned + 0.5) % 1 - 0.5).astype(np.float32),
        "onset": np.asarray(controls["onset"] + skipped_seconds, np.float32),
    }
