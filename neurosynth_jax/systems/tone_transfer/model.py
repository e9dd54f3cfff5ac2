"""The model as pure functions: decode, then synthesise, and in training add the room."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import parts
from neurosynth_jax.dsp import convolution, noise, oscillators
from neurosynth_jax.dsp.loudness import db_to_gain
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.instrument.ranges import Range
from neurosynth_jax.nn import DilatedStack
from neurosynth_jax.nn.initializers import zeros_like
from neurosynth_jax.systems.tone_transfer import source_filter
from neurosynth_jax.systems.tone_transfer.settings import Settings

_FEATURE_UNITS = (6.0, 10.0)  # The semitones and decibels that move a feature by 1.
_NOISE_BIAS, _REVERB_BIAS = -5.0, -3.0
_RUMBLE_SHARE = 0.6  # Of the lowest note's frequency.
_RUMBLE_DB = -30.0  # At most, against the rest of the sound.
# Played louder than it was recorded, an instrument brightens: by 0.1 dB an octave for each dB.
_TILT_PER_DB, _MOST_BEYOND_DB = 0.1 / 6, 20.0
_REACH = 6.0  # In semitones beyond the trained range, over which the filters still hold.
REFERENCE_DB = -20.0  # The decoder and the loss see the median training level as this.

Ranges = dict[str, jax.Array]  # A `Range`, as an array, for "pitch" and for "loudness".


class Spectrum(NamedTuple):
    """The synthesisers' controls."""

    amplitudes: jax.Array  # [frames, harmonics]
    magnitudes: jax.Array  # [frames, noise_bins]


parts.register_part("dilated_stack", DilatedStack)


def _count_outputs(settings: Settings) -> int:
    if settings.source_filter:
        return source_filter.output_count(settings)
    return 1 + settings.harmonics + settings.noise_bands


def network(settings: Settings) -> Any:
    """Maps pitch and loudness to an amplitude, the harmonics' shares and the noise bands."""
    dilations = tuple(settings.dilations[1:])
    return parts.network(settings, "decoder", outputs=_count_outputs(settings), dilations=dilations)


def initial_weights(settings: Settings, key: jax.Array) -> dict[str, Any]:
    decoder_key, reverb_key = jax.random.split(key)
    decoder = network(settings).init(decoder_key, jnp.zeros((1, 2)))
    weights = {"decoder": decoder["params"]}
    if settings.reverb_seconds:
        table = jax.random.normal(reverb_key, (settings.reverb_frames, settings.reverb_bands))
        weights["room"] = {"table": 0.01 * table, "gain": jnp.zeros(())}
    if settings.source_filter:
        weights["filters"] = source_filter.flat_filters(settings)
    return weights


def _exp_sigmoid(x: jax.Array) -> jax.Array:
    return 2 * jnp.exp(-math.log(10) * jax.nn.softplus(-x)) + 1e-7


def _within(values: jax.Array, known: jax.Array) -> jax.Array:
    """Clips a control to the training range, beyond which the decoder could do anything."""
    return jnp.clip(values, Range(*known).low, Range(*known).high)


def decode(
    settings: Settings,
    decoder: Any,
    ranges: Ranges,
    pitch: jax.Array,
    loudness: jax.Array,
    state: Any = None,
) -> tuple[jax.Array, Any]:
    """The decoder's raw outputs for pitch and loudness [frames], and its next state."""
    features = [
        (_within(values, ranges[name]) - Range(*ranges[name]).median) * (1 / unit)
        for name, values, unit in zip(
            ("pitch", "loudness"), (pitch, loudness), _FEATURE_UNITS, strict=True
        )
    ]
    variables = {"params": decoder, **(state or {})}
    outputs, state = network(settings).apply(variables, jnp.stack(features, 1), mutable="history")
    return parts.checked("model.decoder", outputs, (len(pitch), _count_outputs(settings))), state


def first_history(settings: Settings, decoder: Any) -> Any:
    """A causal decoder's state before its first block."""
    module = network(settings)
    if type(module) is DilatedStack:  # This spares tracing it.
        return module.initial_state(2)
    apply = functools.partial(module.apply, mutable="history")
    return zeros_like(jax.eval_shape(apply, {"params": decoder}, jnp.zeros((1, 2)))[1])


def to_spectrum(
    settings: Settings,
    weights: Any,
    outputs: jax.Array,
    pitch: jax.Array,
    loudness: jax.Array,
    *,
    with_rumble: bool,
) -> Spectrum:
    ranges = weights["ranges"]
    # Below the training range, harmonics come under Nyquist that the decoder never learned.
    f0_hz = midi_to_hz(jnp.maximum(pitch, Range(*ranges["pitch"]).low))
    if settings.source_filter:
        beyond_db = loudness - Range(*ranges["loudness"]).high
        tilt = _TILT_PER_DB * jnp.clip(beyond_db, 0, _MOST_BEYOND_DB)
        # Further out it keeps the nearest timbre, where the filters would leave hiss.
        known = Range(*ranges["pitch"])
        nearest = pitch if with_rumble else jnp.clip(pitch, known.low - _REACH, known.high + _REACH)
        both_hz = midi_to_hz(pitch), midi_to_hz(nearest)
        spectrum = Spectrum(
            *source_filter.gains(settings, weights["filters"], outputs, *both_hz, tilt)
        )
    else:
        amplitude, shares, bands = jnp.split(outputs, (1, 1 + settings.harmonics), axis=1)
        shares = oscillators.below_nyquist(
            f0_hz, _exp_sigmoid(shares), sample_rate=settings.sample_rate
        )
        amplitudes = _exp_sigmoid(amplitude) * shares / (shares.sum(axis=1, keepdims=True) + 1e-12)
        spectrum = Spectrum(amplitudes, _exp_sigmoid(bands + _NOISE_BIAS))
    if not with_rumble:
        spectrum = _limit_rumble(settings, spectrum, midi_to_hz(Range(*ranges["pitch"]).low))
    if settings.exact_level:
        # With every harmonic above Nyquist, the noise must not take the note's place.
        sounds = f0_hz < settings.sample_rate / 2
        return at_level(settings, spectrum, jnp.where(sounds, loudness, -jnp.inf))
    known = ranges["loudness"]
    offset_db = Range(*known).median - REFERENCE_DB - _within(loudness, known)
    gain = (db_to_gain(loudness) * 10 ** (offset_db / 20))[:, None]
    return Spectrum(gain * spectrum.amplitudes, gain * spectrum.magnitudes)


def _noise_power(settings: Settings, magnitudes: jax.Array) -> jax.Array:
    if settings.source_filter:
        return noise.UNIFORM_POWER * jnp.mean(magnitudes**2, axis=1)
    return noise.noise_power(magnitudes)


def _power(settings: Settings, spectrum: Spectrum) -> jax.Array:
    return jnp.sum(spectrum.amplitudes**2, axis=1) / 2 + _noise_power(settings, spectrum.magnitudes)


def _limit_rumble(settings: Settings, spectrum: Spectrum, lowest_hz: jax.Array) -> Spectrum:
    """Limits noise far below the lowest note, which is the room's and would drown a soft note."""
    band_hz = np.linspace(0, settings.sample_rate / 2, settings.noise_bins, dtype=np.float32)
    rumble = jnp.where(band_hz[None] < _RUMBLE_SHARE * lowest_hz, spectrum.magnitudes, 0)
    rest = spectrum._replace(magnitudes=spectrum.magnitudes - rumble)
    allowed = (
        10 ** (_RUMBLE_DB / 10) * _power(settings, rest) / (_noise_power(settings, rumble) + 1e-20)
    )
    kept = jnp.sqrt(jnp.minimum(allowed, 1))[:, None] * rumble
    return rest._replace(magnitudes=rest.magnitudes + kept)


def at_level(settings: Settings, spectrum: Spectrum, loudness: jax.Array) -> Spectrum:
    """Scales each frame to sound at `loudness` dBFS."""
    gain = (db_to_gain(loudness) * jax.lax.rsqrt(_power(settings, spectrum) + 1e-20))[:, None]
    return Spectrum(gain * spectrum.amplitudes, gain * spectrum.magnitudes)


def silent_synths(settings: Settings) -> dict[str, Any]:
    if settings.source_filter:
        tail = noise.spectral_noise_init(hop=settings.hop)
    else:
        tail = noise.filtered_noise_init(bands=settings.noise_bands, hop=settings.hop)
    return {"harmonics": oscillators.harmonic_synth_init(settings.harmonics), "noise": tail}


def synthesize(
    settings: Settings,
    synths: dict[str, Any],
    pitch: jax.Array,
    spectrum: Spectrum,
    white: jax.Array,
) -> tuple[dict[str, Any], jax.Array]:
    """The next state and dry audio [frames · hop], which lags the controls by one hop."""
    before, f0_hz, noise_step = synths["harmonics"], midi_to_hz(pitch), noise.filtered_noise_step
    if settings.source_filter:
        # Rising from 0 Hz, the first frame would bring every harmonic under Nyquist.
        start_hz = jnp.where(before.frequency_hz > 0, before.frequency_hz, f0_hz[:1])
        before, noise_step = before._replace(frequency_hz=start_hz), noise.spectral_noise_step
    harmonics, tone = oscillators.harmonic_synth_step(
        before, f0_hz, spectrum.amplitudes, sample_rate=settings.sample_rate, hop=settings.hop
    )
    tail, hiss = noise_step(synths["noise"], spectrum.magnitudes, white)
    return {"harmonics": harmonics, "noise": tail}, tone + hiss


def room_response(settings: Settings, room: Any, key: jax.Array) -> jax.Array:
    """The learned impulse response, with the direct sound as its first tap."""
    shape = (settings.reverb_frames, settings.reverb_hop)
    white = jax.random.uniform(key, shape, minval=-1, maxval=1)
    echoes = convolution.noise_response(_exp_sigmoid(room["table"] + _REVERB_BIAS), white)
    # The dry sound has the whole level, so the room must be free to take its share back.
    return jnp.exp(room["gain"]) * echoes.at[0].set(1)
