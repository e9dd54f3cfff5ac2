"""Finding one stretch's code: first the sines, and then the timbre for what they miss."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.typing import ArrayLike

from neurosynth_jax.dsp._dft import rfft
from neurosynth_jax.dsp.fourier import power, tukey
from neurosynth_jax.losses import waveform_error
from neurosynth_jax.systems.framed.first_layer import Sines, sine_layer, spline
from neurosynth_jax.systems.framed.model import FramedSiren, Timbre, blank_timbre, network
from neurosynth_jax.systems.framed.settings import SPAN, STRETCH, Settings
from neurosynth_jax.training.inversion import conjugate_gradients, invert_one

# These four were chosen on training speech, singing and music.
_GAP_PER_WEIGHT, _PRIOR_STEPS = 32, 30
_FIRST_NOISE_SHARE, _NOISE_FALL = 0.1, 0.15
_TIMBRE_RATES = 2.0, 12.0  # Of the stretch's latent, and of a frame's, which sees less of the loss.


def _strongest_cycles(residual: jax.Array, *, frames: int, count: int) -> jax.Array:
    """The `count` frequencies at which a new unit would explain most of [SPAN] audio."""
    envelopes = np.linalg.qr(spline(frames, SPAN))[0].T * tukey(SPAN, 0.05)
    parts = residual[None] * envelopes.astype(np.float32)
    folded = parts[:, :STRETCH].at[:, : SPAN - STRETCH].add(parts[:, STRETCH:])
    energies = power(rfft(folded)).sum(axis=0)
    cycles = jnp.arange(len(energies), dtype=jnp.float32)

    def choose(energies: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        best = cycles[energies.argmax()]
        # A unit's gains can follow about `frames` cycles around its own.
        return jnp.where(abs(cycles - best) < frames - 1, 0, energies), best

    return jax.lax.scan(choose, energies, length=count)[1]


def _normalized(audio: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The audio over its peak, and the peak. A fit squares twice, which suits a level near 1."""
    peak = jnp.max(abs(audio)) + 1e-20
    return audio / peak, peak


def find_sines(
    settings: Settings, audio: jax.Array, trusted: ArrayLike, *, rounds: int, steps: int
) -> Sines:
    """Fits the first layer to those samples of [SPAN] audio that are `trusted`.

    Each of the `rounds` adds units where the residual is strongest, and then fits the gains of all.
    """
    units, per_round = settings.units, -(-settings.units // rounds)
    target, peak = _normalized(jnp.where(trusted, audio, 0))
    # Past the end of a sound, silence counts more and more, or the units would swing wildly there.
    places = jnp.arange(SPAN)
    weights = trusted + jnp.maximum(places - jnp.max(places * trusted), 0) / SPAN

    def add_units(carry: tuple[Sines, jax.Array], first: jax.Array) -> tuple[Any, None]:
        sines, residual = carry
        new = _strongest_cycles(residual, frames=settings.frames, count=per_round)
        cycles = sines.cycles.at[first + jnp.arange(per_round)].set(new, mode="drop")
        layer, in_use = sine_layer(cycles), jnp.arange(units)[None, None] < first + per_round

        def decode(gains: jax.Array) -> jax.Array:
            return weights * layer(gains * in_use)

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
    order = jnp.argsort(sines.cycles)  # So that a morph pairs low units with low ones.
    return Sines(sines.cycles[order], peak * sines.gains[..., order])


def refit_with_prior(
    audio: jax.Array, known: jax.Array, trusted: jax.Array, rounds: int, sines: Sines
) -> Sines:
    """Wiener's estimate of the gains, whose variances each round takes from the one before.

    Least squares alone lets weak units swing wildly in a gap, where nothing holds them. The noise
    is taken to be strong at first, so that the strongest units explain all that they can.
    """
    layer, places, count = sine_layer(sines.cycles), jnp.arange(SPAN), jnp.sum(trusted) + 1
    audio, peak = _normalized(jnp.where(known, audio, 0))
    target = trusted * audio
    # The longer a gap, the less of it the samples around it can tell. The end of a sound is no gap.
    longest_gap = jnp.max(jnp.diff(jax.lax.cummax(jnp.where(trusted, places, 0))))
    weight = 4 * (1 + longest_gap / _GAP_PER_WEIGHT)
    curvature = SPAN / (2 * len(sines.gains))  # Of the error, in one gain.

    def refit(carry: tuple[jax.Array, Any], least_error: jax.Array) -> tuple[Any, None]:
        gains, error = carry
        noise = jnp.maximum(error, least_error) / count
        powers = jnp.sum(gains**2, axis=1, keepdims=True)
        stiffness = weight * noise / (powers + powers.mean(axis=0, keepdims=True) + 1e-12)
        scale = jax.lax.rsqrt(1 + stiffness / curvature)  # Evens out the curvature.

        def loss(gains: jax.Array, target: jax.Array) -> jax.Array:
            return waveform_error(trusted * layer(gains), target) + jnp.sum(stiffness * gains**2)

        options = {"optimizer": conjugate_gradients(), "steps": _PRIOR_STEPS, "loss": loss}
        gains = scale * invert_one(lambda x: scale * x, target, gains / scale, **options)
        return (gains, waveform_error(trusted * layer(gains), target)), None

    # The first variances are those of the known audio, with straight lines across its gaps.
    before = jax.lax.cummax(jnp.where(known, places, 0))
    after = jax.lax.cummin(jnp.where(known, places, SPAN - 1), reverse=True)
    share = (places - before) / jnp.maximum(after - before, 1)
    bridged = audio[before] + share * (audio[after] - audio[before])
    start = jax.linear_transpose(layer, sines.gains)(bridged)[0] / curvature
    least_errors = jnp.sum(target**2) * _FIRST_NOISE_SHARE * _NOISE_FALL ** jnp.arange(rounds)
    return Sines(sines.cycles, peak * jax.lax.scan(refit, (start, 0.0), least_errors)[0][0])


def find_timbre(
    settings: Settings,
    params: Any,
    sines: Sines,
    audio: jax.Array,
    trusted: ArrayLike,
    *,
    steps: int,
    loss: Callable[..., jax.Array],
    longest_step: float | None = None,
) -> tuple[Timbre, jax.Array]:
    """The timbre after some plain steps from zero, and its loss. Training differentiates both.

    `longest_step` bounds the first step, and falls to zero over the others, so that none diverges.
    """
    module, variables = network(settings), {"params": params}
    if type(module).__call__ is FramedSiren.__call__:  # Its hidden layers need to run only once.
        hidden = module.apply(variables, sines, method="hidden")
        decode = functools.partial(module.apply, variables, hidden, method="output")
        first_layer = hidden.audio
    else:
        decode = functools.partial(module.apply, variables, sines)
        first_layer = sine_layer(sines.cycles)(sines.gains)
    target = jnp.where(trusted, audio, first_layer)
    descent = optax.stateless(
        lambda slope, _: Timbre(*(-rate * x for rate, x in zip(_TIMBRE_RATES, slope, strict=True)))
    )
    if longest_step:
        bound = optax.linear_schedule(longest_step, 0, steps + 1)
        descent = optax.chain(descent, optax.inject_hyperparams(optax.clip_by_global_norm)(bound))
    start = blank_timbre(settings)
    timbre = invert_one(decode, target, start, optimizer=descent, steps=steps, loss=loss)
    return timbre, loss(decode(timbre), target)
