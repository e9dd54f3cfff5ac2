"""Inversion's two optimisations: against measured levels, and against the waveform."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp import noise, oscillators
from neurosynth_jax.dsp.fourier import hamming
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.losses.spectral import stft_power
from neurosynth_jax.optim import inversion
from neurosynth_jax.systems.harmonic import model, synthesis, targets
from neurosynth_jax.systems.harmonic import timbre as layout
from neurosynth_jax.systems.harmonic.model import Envelope
from neurosynth_jax.systems.harmonic.settings import SLICES, Settings

_FLOOR = 1e-4  # Of the spectral distance: 80 dB below a full-scale sine.
_LOG_MEAN_OF_NOISE = 0.56  # The geometric mean of noise's power in a bin, over its mean.
_DB = 10 / math.log(10)
_DETAILS = ("level_terms", "noise_terms")


@dataclasses.dataclass(frozen=True)
class Plan:
    level_steps: int = 100  # Twice: for the latent, and then with the details.
    waveform_steps: int = 40  # Once without the modes, and then twice with them.
    spectral_weight: float = 3.5  # The decibels of SNR that one of spectral distance is worth.
    latent_penalty: float = 1e-3
    detail_penalty: float = 1e-4
    detail_pull: float = 0.01
    roughness_penalty: float = 0.05  # On the pitch's squared curvature, in cents.


def _minimize(
    loss: Callable[[Any, Any], jax.Array], start: Any, target: Any, optimizer: Any, steps: int
) -> Any:
    """Minimises `loss(latent, target)`, which does its own decoding and may include priors."""
    return inversion.invert_one(
        lambda x: x, target, start, optimizer=optimizer, steps=steps, loss=loss
    )


def _rates(**moving: Any) -> layout.Timbre:
    """A `Timbre` of learning rates: as given for the named parts, and 0 for the rest."""
    return layout.Timbre._make(moving.get(name, 0.0) for name in layout.Timbre._fields)


def fit_levels(
    settings: Settings, plan: Plan, weights: Any, target: targets.Target, start: layout.Timbre
) -> layout.Timbre:
    """Fits the latent to the target's levels, and then the details to what remains."""
    clock = synthesis.Clock(target.age_seconds[None], target.released_seconds[None])

    def shape_of(timbre: layout.Timbre) -> Any:
        latent = jnp.concatenate([timbre.shared, timbre.own])
        inputs = latent[None], target.pitch[None], target.partial_hz[None], clock.age
        return model.envelope(settings, weights["network"], *inputs)

    def error(timbre: layout.Timbre, shape: Envelope) -> jax.Array:
        one = jax.tree.map(lambda part: part[None], timbre)
        partials, bands = synthesis.levels(settings, shape, one, jnp.ones((1, 1, 1)), clock)
        return targets.level_loss(settings, partials[0], bands[0], target)

    def fit(loss: Any, timbre: layout.Timbre, names: tuple[str, ...]) -> layout.Timbre:
        def loss_of_parts(parts: dict[str, jax.Array], _: Any) -> jax.Array:
            return loss(timbre._replace(**parts))

        parts = {name: getattr(timbre, name) for name in names}
        optimizer = inversion.cosine_adam(dict.fromkeys(names, 0.1), plan.level_steps)
        fitted = _minimize(loss_of_parts, parts, target, optimizer, plan.level_steps)
        return timbre._replace(**fitted)

    def latent_loss(timbre: layout.Timbre) -> jax.Array:
        size = jnp.sum(timbre.shared**2) + 2 * jnp.sum(timbre.own**2)
        return error(timbre, shape_of(timbre)) + plan.latent_penalty * size

    def error_from(shared: jax.Array) -> jax.Array:
        return error(start, shape_of(start._replace(shared=shared)))

    nearest = weights["shared"][jnp.argmin(jax.vmap(error_from)(weights["shared"]))]
    timbre = fit(latent_loss, start._replace(shared=0.5 * nearest), ("shared", "own"))
    shape = shape_of(timbre)  # The latent is now frozen, so the details need no network.

    def detail_loss(timbre: layout.Timbre) -> jax.Array:
        size = sum(jnp.sum(getattr(timbre, name) ** 2) for name in _DETAILS)
        return error(timbre, shape) + plan.detail_penalty * size

    return fit(detail_loss, timbre, _DETAILS)


def as_controls(
    settings: Settings, free: dict[str, Any], fixed: dict[str, Any]
) -> synthesis.Curves:
    """Controls from the optimised values `free` and the analysed constants `fixed`.

    Pitch and tuning are optimised as turns of phase, so that the loss is well conditioned.
    """
    f0_hz = midi_to_hz(fixed["pitch"])
    turns = jnp.pad(free["pitch_turns"], 1, mode="edge")
    bend_hz = (turns[2:] - turns[:-2]) * (settings.frame_rate / 2)
    # Retuning keeps a partial's phase at its energy's centre in time, not at its start.
    shift_hz = free["tuning_turns"] / fixed["pivot_seconds"]
    cents = (1200 / math.log(2)) * shift_hz / fixed["tuned_hz"]
    tuned, phased = settings.tuned_partials - 1, settings.phased_partials
    pivoted = jnp.pad(free["tuning_turns"][:tuned], (1, phased))[:phased]
    pivoted = jnp.concatenate([pivoted, free["tuning_turns"][tuned:]])
    return {
        "pitch": fixed["pitch"] + (12 / math.log(2)) * bend_hz / f0_hz,
        "timbre": jnp.concatenate(free["timbre"]),
        "tuning": fixed["tuning"] + cents,
        "phase": fixed["phase"] + free["phase_turns"] - pivoted,
        "stretch": fixed["stretch"],
        "onset": jnp.maximum(free["onset"], 0),
        "length": fixed["length"],
    }


def as_frames(
    settings: Settings, controls: synthesis.Curves
) -> tuple[synthesis.Curves, synthesis.Clock]:
    curves = {name: value[None] for name, value in controls.items()}
    curves |= {"pitch": controls["pitch"], "velocity": jnp.full(1, synthesis.PLAIN_VELOCITY)}
    counts = jnp.arange(len(controls["pitch"]), dtype=jnp.float32)
    return curves, synthesis.read_clock(settings, curves, counts, 0 * counts)


def _render_partials(
    settings: Settings, shape: Envelope, controls: synthesis.Curves
) -> tuple[jax.Array, synthesis.Sound]:
    """The partials' audio as `synthesis.step` makes it, with the latency taken out."""
    (curves, clock), pitch = as_frames(settings, controls), controls["pitch"]
    sound = synthesis.describe(settings, shape, curves, jnp.append(pitch[:1], pitch[:-1]), clock)
    bank = oscillators.oscillator_bank_init(sound.amplitudes.shape[1])
    _, audio = synthesis.sum_partials(settings, bank, sound, (jnp.arange(len(pitch)) > 1) * 1.0)
    return audio[settings.hop :], sound


def fit_waveform(
    settings: Settings,
    plan: Plan,
    network: Any,
    free: dict[str, Any],
    fixed: dict[str, Any],
    part: Any = (0, 1),
) -> tuple[dict[str, Any], jax.Array]:
    """Optimises `free` against `fixed["audio"]`, and returns it with the residual audio.

    Noise cannot match a waveform, so it enters by its expected power: it costs SNR, and fills
    the spectrum between the partials. The loss weighs the two.

    The steps cover this `part` of the rate's decay, so one compilation serves a longer fit too.
    """
    window = hamming(SLICES * settings.hop).astype(np.float32)
    window *= 2 / window.sum()
    audio, counted = fixed["audio"], fixed["counted"]
    frame_counts = counted[:: settings.hop]
    bins = np.linspace(0, settings.noise_bands - 1, len(window) // 2 + 1)
    to_bins = np.maximum(1 - np.abs(bins[None] - np.arange(settings.noise_bands)[:, None]), 0)
    slice_weights = (window**2).reshape(SLICES, SLICES, -1).sum(axis=2)

    def spectrum_db(tone: jax.Array, noise_power: Any = 0) -> jax.Array:
        power = stft_power(jnp.pad(tone * counted, (len(window) // 2, 0)), window)
        power = power[: len(frame_counts)] + noise_power
        return _DB / 2 * jnp.log(power**2 + _FLOOR**4)

    wanted_db, start = spectrum_db(audio), free["timbre"]
    # The latent is frozen here, so the network runs once and not at every step.
    shape = synthesis.envelope(
        settings, network, *as_frames(settings, as_controls(settings, free, fixed))
    )

    def loss(free: dict[str, Any], audio: jax.Array) -> jax.Array:
        controls = as_controls(settings, free, fixed)
        tone, sound = _render_partials(settings, shape, controls)
        present = (sound.opening[SLICES:] ** 2 * counted.reshape(-1, settings.slice_hop)).mean(1)
        hiss = noise.UNIFORM_POWER * sound.magnitudes[SLICES:] ** 2 * present[:, None]
        error = jnp.sum(counted * (tone - audio) ** 2) + settings.slice_hop * hiss.mean(1).sum()
        by_frame = jnp.pad(hiss.reshape(-1, SLICES, settings.noise_bands), ((2, 1), (0, 0), (0, 0)))
        windowed = sum(
            jnp.einsum("s,fsb->fb", slice_weights[i], by_frame[i : i + len(frame_counts)])
            for i in range(SLICES)
        )
        difference = spectrum_db(tone, _LOG_MEAN_OF_NOISE * windowed @ to_bins) - wanted_db
        distances = jnp.sqrt(jnp.mean(difference**2, axis=1) + 0.01)
        distance = jnp.sum(frame_counts * distances) / frame_counts.sum()

        now = free["timbre"]
        details = sum(jnp.sum(getattr(now, name) ** 2) for name in (*_DETAILS, "phase_terms"))
        roughness = jnp.mean(jnp.diff(100 * controls["pitch"], 2) ** 2)
        return (
            _DB * jnp.log(error + 1e-5 * jnp.sum(audio**2) + 1e-12)
            + plan.spectral_weight * distance
            + plan.detail_pull * details
            + plan.roughness_penalty * roughness
        )

    timbre_rates = _rates(
        attack=0.3, span=0.06, level_terms=0.12, phase_terms=0.018, noise_terms=0.24,
        mode_amplitudes=0.15 * jnp.abs(start.mode_amplitudes), mode_decays=0.15,
    )  # fmt: skip
    rates = {"pitch_turns": 0.003, "tuning_turns": 0.03, "phase_turns": 0.045, "onset": 3e-4}

    def decay(step: jax.Array) -> jax.Array:
        progress = part[0] + (part[1] - part[0]) * step / plan.waveform_steps
        return (0.5 + 0.5 * jnp.cos(jnp.pi * progress)) ** 0.6

    # With so short a memory, Adam needs little more than half as many steps.
    optimizer = inversion.adam_by_leaf(rates | {"timbre": timbre_rates}, decay, b1=0.7, b2=0.7)
    free = _minimize(loss, free, audio, optimizer, plan.waveform_steps)
    tone, _ = _render_partials(settings, shape, as_controls(settings, free, fixed))
    return free, counted * (audio - tone)
