"""Finding one stretch's code: first the sines, and then the timbre for what they miss."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neurosynth_jax.dsp._dft import rfft
from neurosynth_jax.dsp.fourier import power, tukey
from neurosynth_jax.losses import waveform_error
from neurosynth_jax.optim.inversion import conjugate_gradients, invert_one
from neurosynth_jax.systems.framed.first_layer import Sines, sine_layer, spline
from neurosynth_jax.systems.framed.model import FramedSiren, Timbre, blank_timbre, network
from neurosynth_jax.systems.framed.settings import SPAN, STRETCH, Settings

_HIGHEST_CYCLES = 1360  # Above this, 16 bits could not tell a frequency at 48 kHz from the next.
_TIMBRE_RATES = 2.0, 12.0  # Of the stretch's latent, and of a frame's, which sees less of the loss.


def _strongest_cycles(residual: jax.Array, settings: Settings, count: int) -> jax.Array:
    """The `count` frequencies at which a new unit would explain most of [SPAN] audio."""
    frames = settings.frames
    envelopes = np.linalg.qr(spline(frames, SPAN))[0].T * tukey(SPAN, 0.05)
    parts = residual[None] * envelopes.astype(np.float32)
    folded = parts[:, :STRETCH].at[:, : SPAN - STRETCH].add(parts[:, STRETCH:])
    energies = power(rfft(folded)).sum(axis=0)[: _HIGHEST_CYCLES if settings.bands else None]
    cycles = jnp.arange(len(energies), dtype=jnp.float32)

    def choose(energies: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        best = cycles[energies.argmax()]
        # A unit's gains can follow about `frames` cycles around its own.
        return jnp.where(abs(cycles - best) < frames - 1, 0, energies), best

    return jax.lax.scan(choose, energies, length=count)[1]


def _fit_gains(sines: Sines, audio: jax.Array, samples: Any, used: Any, steps: int) -> Any:
    """The gains of the first `used` units that fit [SPAN] audio best, and what they miss.

    The sound ends after so many `samples`. From there on silence counts more and more, or the
    units would swing wildly.
    """
    places, layer = jnp.arange(SPAN), sine_layer(sines.cycles)
    weights = jnp.where(places < samples, 1, (places + 1 - samples) / SPAN)
    in_use = jnp.arange(len(sines.cycles))[None, None] < used
    peak = jnp.max(abs(audio)) + 1e-20  # The fit squares twice, which suits a level near 1.

    def decode(gains: jax.Array) -> jax.Array:
        return weights * layer(gains * in_use)

    options = {"optimizer": conjugate_gradients(), "steps": steps, "loss": waveform_error}
    gains = peak * in_use * invert_one(decode, audio / peak, sines.gains / peak, **options)
    return gains, audio - decode(gains)


def grow_sines(
    settings: Settings, audio: jax.Array, samples: Any, *, rounds: int, steps: int
) -> tuple[Sines, jax.Array]:
    """Fits the first layer to [SPAN] audio, which is silent after so many `samples`.

    Each of the `rounds` adds units where the residual is strongest, and then fits the gains of all.
    Returns the units in that order, and the RMS of the residual [units + 1] with each count.
    """
    units, per_round = settings.units, -(-settings.units // rounds)
    peak = jnp.max(abs(audio)) + 1e-20

    def add_units(carry: tuple[Sines, jax.Array], first: Any) -> tuple[Any, jax.Array]:
        sines, residual = carry
        new = _strongest_cycles(residual / peak, settings, per_round)
        cycles = sines.cycles.at[first + jnp.arange(per_round)].set(new, mode="drop")
        gains, residual = _fit_gains(
            sines._replace(cycles=cycles), audio, samples, first + per_round, steps
        )
        return (Sines(cycles, gains), residual), residual.std()

    empty = Sines(jnp.zeros(units), jnp.zeros((settings.frames, 2, units)))
    firsts = np.arange(0, units + per_round, per_round)
    (sines, _), errors = jax.lax.scan(add_units, (empty, audio), firsts[:-1])
    return sines, jnp.interp(np.arange(units + 1), firsts, jnp.append(audio.std(), errors))


def keep_units(sines: Sines, audio: jax.Array, samples: Any, used: Any, *, steps: int) -> Sines:
    """The first `used` units, fitted again and from low to high. The others are zero."""
    gains = _fit_gains(sines, audio, samples, used, steps)[0] if steps else sines.gains
    in_use = jnp.arange(len(sines.cycles)) < used
    order = jnp.argsort(jnp.where(in_use, sines.cycles, jnp.inf))
    return Sines((in_use * sines.cycles)[order], gains[..., order])


def share_units(errors: np.ndarray, total: int) -> np.ndarray:
    """How many of `total` units each stretch gets, by the `errors` of `grow_sines` for each.

    They go where they take most off the residual's RMS. By its power, quiet stretches would starve.
    """
    worth = np.minimum.accumulate(-np.diff(errors, axis=1), axis=1)
    best = np.argsort(-worth, axis=None, kind="stable")[: max(total, 0)]
    return np.bincount(best[worth.flat[best] > 0] // worth.shape[1], minlength=len(errors))


def find_timbre(
    settings: Settings,
    params: Any,
    sines: Sines,
    audio: jax.Array,
    samples: Any,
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
    target = jnp.where(jnp.arange(SPAN) < samples, audio, first_layer)
    descent = optax.stateless(
        lambda slope, _: Timbre(*(-rate * x for rate, x in zip(_TIMBRE_RATES, slope, strict=True)))
    )
    if longest_step:
        bound = optax.linear_schedule(longest_step, 0, steps + 1)
        descent = optax.chain(descent, optax.inject_hyperparams(optax.clip_by_global_norm)(bound))
    start = blank_timbre(settings)
    timbre = invert_one(decode, target, start, optimizer=descent, steps=steps, loss=loss)
    return timbre, loss(decode(timbre), target)
