"""Finding one stretch's code: first the sines, and then the timbre for what they miss."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike
from scipy.signal import windows

from neurosynth_jax.dsp.fourier import power
from neurosynth_jax.losses import waveform_error
from neurosynth_jax.systems.framed.first_layer import Sines, sine_layer, spline
from neurosynth_jax.systems.framed.model import FramedSiren, Timbre, blank_timbre
from neurosynth_jax.systems.framed.objective import stretch_loss
from neurosynth_jax.systems.framed.settings import SPAN, STRETCH, Settings
from neurosynth_jax.training.inversion import conjugate_gradients, invert_one

_PRIOR_WEIGHT, _GAP_PER_WEIGHT = 1.0, 4  # Chosen on validation speech and singing.
_START_STEPS, _PRIOR_STEPS = 4, 50
_TIMBRE_RATES = 2.0, 12.0  # Of the stretch's latent, and of a frame's, which sees less of the loss.


def _strongest_cycles(residual: jax.Array, *, frames: int, count: int) -> jax.Array:
    """The `count` frequencies at which a new unit would explain most of [SPAN] audio."""
    envelopes = np.linalg.qr(spline(frames, SPAN))[0].T * windows.tukey(SPAN, 0.05)
    parts = residual[None] * envelopes.astype(np.float32)
    folded = parts[:, :STRETCH].at[:, : SPAN - STRETCH].add(parts[:, STRETCH:])
    energies = power(jnp.fft.rfft(folded)).sum(axis=0)
    cycles = jnp.arange(len(energies), dtype=jnp.float32)

    def choose(energies: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        best = cycles[energies.argmax()]
        # A unit's gains can follow about `frames` cycles around its own.
        return jnp.where(abs(cycles - best) < frames - 1, 0, energies), best

    return jax.lax.scan(choose, energies, length=count)[1]


def find_sines(
    settings: Settings,
    audio: jax.Array,
    trusted: ArrayLike,
    *,
    rounds: int,
    steps: int,
    prior_rounds: int = 0,
) -> Sines:
    """Fits the first layer to those samples of [SPAN] audio that are `trusted`.

    Each of the `rounds` adds units where the residual is strongest, and then fits the gains of all.
    The `prior_rounds` follow only if some samples are not trusted.
    """
    units, per_round = settings.units, -(-settings.units // rounds)
    audio = jnp.where(trusted, audio, 0)
    peak = jnp.max(abs(audio)) + 1e-20  # The fit squares twice, which only suits a level near 1.
    target = audio / peak

    def add_units(carry: tuple[Sines, jax.Array], first: jax.Array) -> tuple[Any, None]:
        sines, residual = carry
        new = _strongest_cycles(residual, frames=settings.frames, count=per_round)
        cycles = sines.cycles.at[first + jnp.arange(per_round)].set(new, mode="drop")
        layer, in_use = sine_layer(cycles), jnp.arange(units)[None, None] < first + per_round

        def decode(gains: jax.Array) -> jax.Array:
            return trusted * layer(gains * in_use)

        gains = invert_one(
            decode,
            target,
            sines.gains,
            optimizer=conjugate_gradients(),
            steps=steps,
            loss=waveform_error,
        )
        return (Sines(cycles, gains), target - decode(gains)), None

    empty = Sines(jnp.zeros(units), jnp.zeros((settings.frames, 2, units)))
    (sines, _), _ = jax.lax.scan(add_units, (empty, target), jnp.arange(0, units, per_round))
    if prior_rounds:
        with_prior = functools.partial(_fit_with_prior, target, trusted, prior_rounds)
        sines = jax.lax.cond(jnp.all(trusted), lambda same: same, with_prior, sines)
    order = jnp.argsort(sines.cycles)  # So that a morph pairs low units with low ones.
    return Sines(sines.cycles[order], peak * sines.gains[..., order])


def _fit_with_prior(target: jax.Array, trusted: ArrayLike, rounds: int, sines: Sines) -> Sines:
    """Wiener's estimate of the gains, whose variances each round takes from the one before.

    Least squares alone lets weak units swing wildly in a gap, where nothing holds them.
    """
    layer, places = sine_layer(sines.cycles), jnp.arange(SPAN)
    # The longer a gap, the less of it the samples around it can tell. The end of a sound is no gap.
    last_trusted = jax.lax.cummax(jnp.where(trusted, places, 0))
    weight = _PRIOR_WEIGHT + jnp.max(jnp.diff(last_trusted)) / _GAP_PER_WEIGHT

    def refit(gains: jax.Array, _: None) -> tuple[jax.Array, None]:
        noise = waveform_error(trusted * layer(gains), target) / (jnp.sum(trusted) + 1)
        powers = jnp.sum(gains**2, axis=1, keepdims=True)
        stiffness = weight * noise / (powers + powers.mean(axis=0, keepdims=True) + 1e-12)
        scale = jax.lax.rsqrt(1 + stiffness * 2 * len(gains) / SPAN)  # Evens out the curvature.

        def loss(gains: jax.Array, target: jax.Array) -> jax.Array:
            return waveform_error(trusted * layer(gains), target) + jnp.sum(stiffness * gains**2)

        options = {"optimizer": conjugate_gradients(), "steps": _PRIOR_STEPS, "loss": loss}
        return scale * invert_one(lambda x: scale * x, target, gains / scale, **options), None

    # A few steps from zero have not begun to swing, so they give the first variances.
    start = invert_one(
        lambda gains: trusted * layer(gains),
        target,
        0 * sines.gains,
        optimizer=conjugate_gradients(),
        steps=_START_STEPS,
    )
    return Sines(sines.cycles, jax.lax.scan(refit, start, length=rounds)[0])


def find_timbre(
    settings: Settings, params: Any, sines: Sines, audio: jax.Array, trusted: ArrayLike, steps: int
) -> tuple[Timbre, jax.Array]:
    """The timbre after some plain steps from zero, and its loss. Training differentiates both."""
    network = FramedSiren(settings)
    hidden: Any = network.apply({"params": params}, sines, method="hidden")
    target = jnp.where(trusted, audio, hidden.audio)

    def decode(timbre: Timbre) -> Any:
        return network.apply({"params": params}, hidden, timbre, method="output")

    descent = optax.stateless(
        lambda slope, _: Timbre(*(-rate * x for rate, x in zip(_TIMBRE_RATES, slope, strict=True)))
    )
    timbre = invert_one(
        decode, target, blank_timbre(settings), optimizer=descent, steps=steps, loss=stretch_loss
    )
    return timbre, stretch_loss(decode(timbre), target)
