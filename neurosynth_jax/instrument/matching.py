"""Moving an instrument's controls until it sounds like a recording."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from numpy.typing import ArrayLike

from neurosynth_jax import losses
from neurosynth_jax.errors import UserError, check_range, listed
from neurosynth_jax.instrument import rendering
from neurosynth_jax.instrument.controls import Control, Controls, take_frames, unknown_control
from neurosynth_jax.io.audio import as_masked, as_mono
from neurosynth_jax.losses.spectral import ddsp_sizes
from neurosynth_jax.optim import inversion
from neurosynth_jax.precision import in_32_bits

Loss = Callable[[jax.Array, jax.Array], jax.Array]
_PIECE_SECONDS = 8  # The default loss takes a longer sound in pieces, to bound its memory.
# About how far a step moves a control in these units. Others move by a share of their span.
_RATES = {"dBFS": 1.0, "MIDI": 0.03, "cents": 0.1, "s": 1e-3, "turns": 0.01}
_SHARE_OF_SPAN = 0.02
_REFINING_STEPS, _REFINING_SHARE = 40, 0.2  # It starts near, so its steps are few and short.


def spectral_loss(estimate: jax.Array, target: jax.Array, *, sample_rate: int) -> jax.Array:
    count = -(-len(target) // (_PIECE_SECONDS * sample_rate))
    pieces = [jnp.pad(x, (0, -len(x) % count)).reshape(count, -1) for x in (estimate, target)]

    def loss(pair: Any) -> jax.Array:
        return losses.multi_scale_spectral(*pair, sizes=ddsp_sizes(sample_rate))

    return jax.lax.map(jax.checkpoint(loss) if count > 1 else loss, pieces).mean()


def _rate(control: Control, start: np.ndarray) -> Any:
    if control.unit in _RATES:
        return _RATES[control.unit]
    if control.shape:  # A latent's range is only a bound, so its own size counts, frame by frame.
        size = np.sqrt(np.mean(start**2, axis=-1, keepdims=True))
        return _SHARE_OF_SPAN * (size if size.any() else 1) * (0.01 if control.unit == "Hz" else 1)
    return _SHARE_OF_SPAN * np.ptp(control.trained or (control.minimum, control.maximum))


def _start(
    instrument: Any, controls: Any, free: Sequence[str], seconds: float, seed: int
) -> Controls:
    """Every control, as a constant or else as a curve of the whole sound."""
    declared, frames = instrument.controls, instrument.frames_in(seconds)
    curves = rendering.plan(instrument, controls, seconds=seconds, seed=seed)[0]
    for name in {*controls, *free}:
        if (alias := declared[name].alias) and alias.target not in free:
            curves[name] = (curves.pop(alias.target) - alias.low) / (alias.high - alias.low)
    return {
        name: take_frames({name: x}, 0, max(frames, len(x)))[name]
        if len(x) > 1 or declared[name].is_curve(controls.get(name, 0))
        else np.array(x[0])
        for name, x in curves.items()
    }


@in_32_bits
def invert(
    instrument: Any,
    audio: ArrayLike,
    controls: Mapping[str, ArrayLike] | None = None,
    *,
    free: Sequence[str] | None = None,
    loss: Loss | None = None,
    prior: Callable[[dict[str, jax.Array]], jax.Array] | None = None,
    mask: ArrayLike | None = None,
    steps: int = 200,
    rates: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Controls:
    """See `Instrument.invert`."""
    target, trusted = (as_mono(audio), True) if mask is None else as_masked(audio, mask)
    declared, seconds = instrument.controls, len(target) / instrument.sample_rate
    free, rates = [free] if isinstance(free, str) else free, rates or {}
    for name in {*(free or ()), *rates} - declared.keys():
        raise unknown_control(name, declared)
    for name, rate in rates.items():
        check_range(f"the rate of {name}", np.min(rate), 0, np.inf)
    if controls is None:
        controls = instrument.encode(audio, mask=mask) if "encode" in instrument.abilities else {}
    start = _start(instrument, controls, free or (), seconds, seed)
    compare = loss or functools.partial(spectral_loss, sample_rate=instrument.sample_rate)

    def render(moved: Any) -> jax.Array:
        return instrument.apply(start | moved, seconds=seconds, seed=seed)

    def total(moved: Any, target: jax.Array) -> jax.Array:
        return compare(trusted * render(moved), target) + (prior(start | moved) if prior else 0)

    moving = {name: start[name] for name in (start if free is None else free) if name in start}
    # Not the loss's own gradient, which is zero at a perfect match too.
    probe = np.random.default_rng(0).standard_normal(len(target), np.float32)
    slopes = jax.jit(jax.grad(lambda moved: render(moved) @ probe))(moving) if moving else {}
    stuck = [name for name in free or moving if not np.asarray(slopes.get(name, 0)).any()]
    if not slopes or (stuck if free else len(stuck) == len(moving)):
        raise UserError(
            f"{listed(stuck) or 'an empty free'} has no gradient: free other controls, or start "
            "from ones that make a sound"
        )
    moving = {name: x for name, x in moving.items() if name not in stuck}

    def within_ranges(changes: Any, now: Any) -> Any:
        return {n: declared[n].limit(now[n] + changes[n]) - now[n] for n in now}

    paces = {name: rates.get(name, _rate(declared[name], x)) for name, x in moving.items()}
    optimizer = optax.chain(inversion.cosine_adam(paces, steps), optax.stateless(within_ranges))
    batch = jax.tree.map(lambda x: x[None], (target, moving))
    found = inversion.invert(lambda x: x, *batch, optimizer=optimizer, steps=steps, loss=total)
    if found.losses[0] >= jax.jit(total)(moving, target):
        return start
    return start | {n: declared[n].limit(np.asarray(x)[0]) for n, x in found.latents.items()}


def refine(instrument: Any, audio: np.ndarray, controls: Controls, *, seed: int) -> Controls:
    """What `encode` found, after some steps of `invert`."""
    rate, declared = instrument.sample_rate, instrument.controls
    first = instrument.render(controls, seconds=len(audio) / rate, seed=seed)
    # Magnitudes alone would undo a waveform that matches. One that does not would only fade.
    has_waveform = np.sum((first - audio) ** 2) < np.sum(audio**2) / 2

    def loss(estimate: jax.Array, target: jax.Array) -> jax.Array:
        error = jnp.log(losses.waveform_error(estimate, target) + 1e-12)
        return spectral_loss(estimate, target, sample_rate=rate) + has_waveform * error

    start = _start(instrument, controls, (), len(audio) / rate, seed)
    rates = {name: _REFINING_SHARE * _rate(declared[name], x) for name, x in start.items()}
    return invert(
        instrument, audio, start, loss=loss, steps=_REFINING_STEPS, rates=rates, seed=seed
    )
