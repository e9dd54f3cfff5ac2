"""From controls to sound, as pure functions. Rendering and inversion share them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp import noise, oscillators
from neurosynth_jax.dsp.arrays import namespace, zeros
from neurosynth_jax.dsp.pitch import midi_to_hz
from neurosynth_jax.systems.harmonic import equalizer, model, modulation
from neurosynth_jax.systems.harmonic import timbre as layout
from neurosynth_jax.systems.harmonic.model import Envelope, band_weights
from neurosynth_jax.systems.harmonic.settings import SLICES, Settings

PLAIN_VELOCITY = 100.0
STRETCH_UNIT = 1e-4
_STRETCH_DOUBLING_SEMITONES = 9.6  # Higher strings are shorter, and so stiffer.
_BESIDE_PITCH_CENTS = 200
MODE_RATE = 10.0  # The decay, in nepers a second, of a mode whose number in `timbre` is 0.
ATTACK_SECONDS = 0.002
_SOFT_TILT = 0.5  # At velocity 0, partial k is further divided by k to this power.
_HIGHEST_LEVEL = 1.0
_NYQUIST_FADE = 0.02  # A share of Nyquist, over which a rising partial fades without a click.
_OPENING_SECONDS = (np.arange(4 * SLICES, dtype=np.float32).reshape(4, -1) + 0.5) / (8 * SLICES)

Curves = dict[str, jax.Array]


class Clock(NamedTuple):
    """Seconds at the end of each slice, [frames, SLICES]."""

    age: jax.Array  # Since the note began; negative before.
    released: jax.Array  # Since the note's release, or 0.


class Sound(NamedTuple):
    """The synthesisers' controls, a row for each slice."""

    frequency_hz: jax.Array  # [slices, oscillators]
    amplitudes: jax.Array
    shift_turns: jax.Array
    magnitudes: jax.Array  # [slices, noise_bands]
    opening: jax.Array  # [slices, slice_hop]: the attack ramp.


def spread_phases(settings: Settings) -> np.ndarray:
    """In turns. Partials in these phases never peak together (Schroeder, 1970)."""
    return (np.arange(settings.partials) ** 2 * 0.0809 % 1).astype(np.float32)


def stretched_series(stretch: Any, partials: int) -> Any:
    """[frames, partials] frequencies of a stiff string, over that of its first partial."""
    k, stiffness = np.arange(1, partials + 1, dtype=np.float32)[None], stretch[:, None]
    squares = (1 + STRETCH_UNIT * stiffness * k**2) / (1 + STRETCH_UNIT * stiffness)
    return namespace(stretch).sqrt(squares) * k


def _place(values: jax.Array, settings: Settings, *, start: int) -> jax.Array:
    """[frames, some partials + modes] to [frames, all partials + modes], with zeros between."""
    count = values.shape[1] - settings.modes
    partials = jnp.pad(values[:, :count], ((0, 0), (start, settings.partials - count - start)))
    return jnp.concatenate([partials, values[:, count:]], axis=1)


def frequency_ratios(settings: Settings, controls: Curves) -> jax.Array:
    """[frames, partials + modes] frequencies over the fundamental's."""
    timbre = layout.unpack(settings, controls["timbre"])
    semitones = jnp.clip(layout.semitones_from_home(timbre, controls["pitch"])[:, 0], -48, 48)
    growth = jnp.exp(semitones * (math.log(2) / _STRETCH_DOUBLING_SEMITONES))
    series = stretched_series(controls["stretch"] * growth, settings.partials)
    series = jnp.pad(series, ((0, 0), (0, settings.modes)), constant_values=1)
    return series * jnp.exp(_place(controls["tuning"], settings, start=1) * (math.log(2) / 1200))


def envelope(settings: Settings, network: Any, controls: Curves, clock: Clock) -> Envelope:
    """Runs the network. Here and below, a constant control may have a single frame."""
    pitch, timbre = controls["pitch"], layout.unpack(settings, controls["timbre"])
    shared = jnp.broadcast_to(timbre.shared, (len(pitch), settings.shared_size))
    latent = jnp.concatenate([shared, layout.nearness(timbre, pitch) * timbre.own], axis=1)
    ratios = frequency_ratios(settings, controls)[:, : settings.partials]
    partial_hz = midi_to_hz(pitch)[:, None] * ratios
    return model.envelope(settings, network, latent, pitch, partial_hz, clock.age)


def levels(
    settings: Settings, shape: Envelope, timbre: layout.Timbre, share: jax.Array, clock: Clock
) -> tuple[jax.Array, jax.Array]:
    """Levels of partials and of noise bands, with a `share` [frames, 1, 1] of their details."""
    progress, common = _progress(timbre, clock), (timbre.level - shape.fall(*clock))[..., None]
    details = layout.over_time(
        timbre.level_terms, settings.level_terms, progress, width=settings.partials
    )
    orders = max(settings.noise_terms, default=1)
    shapes = np.cos(np.outer(np.arange(orders), np.linspace(0, np.pi, settings.bands)))
    noise_details = layout.over_time(
        timbre.noise_terms, settings.noise_terms, progress, width=orders
    ) @ shapes.astype(np.float32)
    return shape.partials + share * details + common, shape.noise + share * noise_details + common


def _progress(timbre: layout.Timbre, clock: Clock) -> jax.Array:
    """The note's age mapped to [0, 1), so that the details settle in a long note."""
    time = jnp.maximum(clock.age, 0) * jnp.exp(-jnp.clip(timbre.span, -5, 3))
    return 1 - jnp.exp(-jnp.exp(0.7 * jnp.log(time + 1e-3)))


def describe(
    settings: Settings, shape: Envelope, controls: Curves, pitch_before: jax.Array, clock: Clock
) -> Sound:
    """The synthesisers' controls, with each frame gliding from `pitch_before` [frames]."""
    pitch, ratios = controls["pitch"], frequency_ratios(settings, controls)
    timbre = layout.unpack(settings, controls["timbre"])
    share = layout.nearness(timbre, pitch)[..., None]
    partials, bands = levels(settings, shape, timbre, share, clock)

    velocity = controls["velocity"][:, None, None] * (1 / PLAIN_VELOCITY)
    numbers = np.log(np.arange(1, settings.partials + 1, dtype=np.float32))[None, None]
    partials = jnp.exp(
        jnp.minimum(partials + _SOFT_TILT * (velocity - 1) * numbers, _HIGHEST_LEVEL)
    )
    rates = MODE_RATE * jnp.exp(jnp.clip(timbre.mode_decays, -6, 6))[:, None]
    common = (timbre.level - shape.fall(*clock))[..., None]
    decayed = common - rates * jnp.maximum(clock.age, 0)[..., None]
    # A mode beside the fundamental would put other notes out of tune.
    cents = controls["tuning"][:, settings.tuned_partials - 1 :]
    lasting = jnp.clip(jnp.abs(cents) * (1 / _BESIDE_PITCH_CENTS) - 1, 0, 1)
    struck = (layout.nearness(timbre, pitch, lasting) * timbre.mode_amplitudes)[:, None]
    modes = struck * jnp.exp(jnp.minimum(decayed, _HIGHEST_LEVEL))
    to_filter = band_weights(
        settings, jnp.linspace(0, settings.sample_rate / 2, settings.noise_bands)
    )
    magnitudes = jnp.exp(jnp.minimum(bands @ to_filter.T, _HIGHEST_LEVEL))

    shares = np.arange(1, SLICES + 1, dtype=np.float32)[None] / SLICES
    glide = pitch_before[:, None] + (pitch - pitch_before)[:, None] * shares
    frequency_hz = midi_to_hz(glide)[..., None] * ratios[:, None]
    audible = jnp.clip((1 - frequency_hz * (2 / settings.sample_rate)) * (1 / _NYQUIST_FADE), 0, 1)

    width = settings.partials + settings.modes
    drift = layout.over_time(
        timbre.phase_terms, settings.phase_terms, _progress(timbre, clock), width=width, first=1
    )
    spread = np.pad(spread_phases(settings), (0, settings.modes))[None]
    phases = spread + _place(controls["phase"], settings, start=0)

    before_end = np.arange(-settings.slice_hop, 0, dtype=np.float32) / settings.sample_rate
    pace = jnp.exp(-jnp.clip(timbre.attack, -1.5, 5))[..., None] * (1 / ATTACK_SECONDS)
    ramp = jnp.clip((clock.age[..., None] + before_end[None, None]) * pace, 0, 1)
    sound = Sound(
        frequency_hz,
        velocity * audible * jnp.concatenate([partials, modes], axis=-1),
        phases[:, None] + share * drift,
        velocity * magnitudes,
        ramp * ramp * (3 - 2 * ramp),
    )
    if settings.equalizer_bands:
        sine_gains, noise_gains = equalizer.gains(settings, timbre.equalizer, frequency_hz[:, -1])
        sound = sound._replace(
            amplitudes=sound.amplitudes * sine_gains[:, None],
            magnitudes=sound.magnitudes * noise_gains[:, None],
        )
    if settings.full_band:
        sound = _modulate(settings, sound, timbre, share, clock)
    return Sound(*(part.reshape(-1, part.shape[-1]) for part in sound))


def _modulate(
    settings: Settings, sound: Sound, timbre: layout.Timbre, share: jax.Array, clock: Clock
) -> Sound:
    """Scales the phased partials by the real part, and adds their cosines for the imaginary."""
    times = jnp.exp(jnp.clip(timbre.modulation_times, -10, 5))
    knee, held, end = (times[:, index : index + 1] for index in range(3))
    # A key that is held for longer than the recorded one waits there for its release.
    seconds = jnp.clip(clock.age - clock.released, 0, held) + clock.released
    progress = modulation.progress(seconds, knee, end)
    real, imaginary = modulation.evaluate(
        timbre.modulation_counts, timbre.modulation_terms, progress
    )
    count = settings.phased_partials
    phased, rest = sound.amplitudes[..., :count], sound.amplitudes[..., count:]
    amplitudes = [phased * (1 + share * real), rest, phased * share * imaginary]
    frequency_hz, shift_turns = (
        jnp.concatenate([x, x[..., :count] + offset], axis=-1)
        for x, offset in ((sound.frequency_hz, 0), (sound.shift_turns, 0.25))
    )
    return sound._replace(
        frequency_hz=frequency_hz,
        amplitudes=jnp.concatenate(amplitudes, axis=-1),
        shift_turns=shift_turns,
    )


def read_clock(
    settings: Settings, controls: Curves, open_frames: jax.Array, closed_frames: jax.Array
) -> Clock:
    """The note's times, from counts [frames] of frames since the gate opened and closed.

    Counts are taken at each frame's end, and are 0 until that event.
    """
    before_end = np.arange(1 - SLICES, 1, dtype=np.float32)[None] / SLICES
    since_open, since_closed = (
        (count[:, None] + before_end) * (1 / settings.frame_rate)
        for count in (open_frames, closed_frames)
    )
    age = since_open - controls["onset"][:, None]
    return Clock(age, jnp.maximum(jnp.maximum(since_closed, age - controls["length"][:, None]), 0))


def opening_power(settings: Settings, network: Any, controls: Curves) -> jax.Array:
    """The mean square of a held note's first half second, for controls of one frame."""
    controls = jax.tree.map(lambda x: x.repeat(len(_OPENING_SECONDS), axis=0), controls)
    clock = Clock(jnp.asarray(_OPENING_SECONDS), jnp.zeros(_OPENING_SECONDS.shape))
    shape = envelope(settings, network, controls, clock)
    sound = describe(settings, shape, controls, controls["pitch"], clock)
    return jnp.mean(sound.amplitudes**2, axis=0).sum() / 2 + jnp.mean(sound.magnitudes**2) / 3


def sum_partials(
    settings: Settings, bank: oscillators.Oscillators, sound: Sound, running: jax.Array
) -> tuple[oscillators.Oscillators, jax.Array]:
    """Runs the oscillator bank. Phases reset at the frames where `running` [frames] is 0."""
    keep = jnp.pad(running[:, None], ((0, 0), (0, SLICES - 1)), constant_values=1).reshape(-1)
    bank, audio = oscillators.oscillator_bank_step(
        bank,
        sound.frequency_hz,
        sound.amplitudes,
        shift_turns=sound.shift_turns,
        keep_phase=keep,
        sample_rate=settings.sample_rate,
        hop=settings.slice_hop,
    )
    return bank, audio * sound.opening.reshape(-1)


def silence(settings: Settings) -> dict[str, Any]:
    return {
        "bank": oscillators.oscillator_bank_init(settings.oscillators),
        "noise": noise.filtered_noise_init(bands=settings.noise_bands, hop=settings.slice_hop),
        "pitch": jax.device_put(np.full(1, layout.PITCH_CENTRE)),
        "gate": zeros(1),
        "counts": zeros(2),  # Frames since the gate opened, and since it closed.
    }


def step(
    settings: Settings, network: Any, state: dict[str, Any], controls: Curves, white: jax.Array
) -> tuple[dict[str, Any], jax.Array]:
    """Audio [frames · hop] that lags the controls by one frame."""
    pitches = jnp.concatenate([state["pitch"], controls["pitch"]])
    gates = jnp.concatenate([state["gate"], jnp.where(controls["gate"] >= 0.5, 1.0, 0.0)])

    def tick(counts: jax.Array, gate: jax.Array) -> tuple[jax.Array, jax.Array]:
        opened, closed = counts[0], counts[1]
        started = jnp.minimum(opened, 1)
        held_on = 1 - gate * jnp.minimum(closed, 1)  # 0 when the gate opens again.
        counts = jnp.stack(
            [held_on * opened + jnp.maximum(started, gate), (1 - gate) * started * (closed + 1)]
        )
        return counts, counts

    last, counts = jax.lax.scan(tick, state["counts"], gates[:-1])
    clock = read_clock(settings, controls, counts[:, 0], counts[:, 1])
    sound = describe(
        settings, envelope(settings, network, controls, clock), controls, pitches[:-1], clock
    )
    bank, tone = sum_partials(settings, state["bank"], sound, jnp.clip(counts[:, 0] - 1, 0, 1))
    white = white.reshape(sound.opening.shape) * sound.opening
    tail, hiss = noise.filtered_noise_step(state["noise"], sound.magnitudes, white)
    after = {"bank": bank, "noise": tail, "pitch": pitches[-1:], "gate": gates[-1:], "counts": last}
    return after, tone + hiss
