"""A whole sound as controls: the sines of every stretch, their shares, and then each timbre."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.compilation import quick_jit
from neurosynth_jax.dsp.resampling import fit_length
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.nn.batching import map_examples
from neurosynth_jax.progress import progress_bar
from neurosynth_jax.systems.framed import bands, inversion
from neurosynth_jax.systems.framed.first_layer import Sines, sine_layer
from neurosynth_jax.systems.framed.losses import ENCODING_SNR_WEIGHT, stretch_loss
from neurosynth_jax.systems.framed.settings import SPAN, STRETCH, Settings

STRETCHES_AT_ONCE = 4
_ROUNDS, _GAIN_STEPS, _TIMBRE_STEPS = 24, 12, 16
_LONGEST_STEP = 3.0
_COUNTS = 2  # A code's file says of `frequencies` and of `gains` how many units each stretch uses.


def encode(settings: Settings, params: Any, sound: np.ndarray) -> Controls:
    """The controls of float32 [samples]."""
    starts = np.arange(0, len(sound), STRETCH)
    batches = [slice(x, x + STRETCHES_AT_ONCE) for x in range(0, len(starts), STRETCHES_AT_ONCE)]
    sines = Sines(
        np.empty((len(starts), settings.units), np.float32),  # type: ignore[arg-type]
        np.empty((len(starts), settings.frames, 2, settings.units), np.float32),  # type: ignore[arg-type]
    )
    errors = np.empty((len(starts), settings.units + 1), np.float32)
    timbre = np.empty((len(starts), settings.timbre_size), np.float32)

    def run(function: Any, rows: slice, inputs: Any, outputs: Any, *shared: Any) -> None:
        spans = np.stack([fit_length(sound[start:], SPAN) for start in starts[rows]])
        given = spans, np.minimum(len(sound) - starts[rows], SPAN), *(x[rows] for x in inputs)
        whole = [fit_length(x, STRETCHES_AT_ONCE) for x in given]  # One size compiles once.
        results = quick_jit(function, 0)(settings, *shared, whole)
        for output, result in zip(outputs, jax.tree.leaves(results), strict=True):
            output[rows] = np.asarray(result)[: len(spans)]

    with progress_bar(total=2 * len(batches), desc="Encoding", unit="block") as bar:
        for rows in batches:
            run(grow_stretches, rows, (), (*sines, errors))
            bar.update()
        used = np.full(len(starts), settings.units)
        if settings.most_units:
            numbers = settings.stretch_numbers * max(len(sound), STRETCH) // STRETCH
            numbers -= len(starts) * (settings.timbre_size + _COUNTS)
            used = inversion.share_units(errors, numbers // settings.unit_numbers)
        for rows in batches:
            run(finish_stretches, rows, (*sines, used), (*sines, timbre), params)
            bar.update()
    return {
        "frequencies": np.asarray(sines.cycles * np.float32(settings.hz_per_cycle)),
        "gains": np.asarray(sines.gains.reshape(len(starts), -1)),
        "timbre": timbre,
    }


def grow_stretches(settings: Settings, batch: Any) -> Any:
    """`grow_sines` for audio [stretches, SPAN], and how many samples of each are the sound's."""
    steps = _GAIN_STEPS // 2 if settings.most_units else _GAIN_STEPS  # Those are fitted again.
    grow = functools.partial(inversion.grow_sines, settings, rounds=_ROUNDS, steps=steps)
    return map_examples(lambda stretch: grow(*stretch), batch)


def finish_stretches(settings: Settings, params: Any, batch: Any) -> Any:
    """The units that each stretch keeps, and its timbre."""

    def finish(stretch: Any) -> tuple[Sines, jax.Array]:
        audio, samples, cycles, gains, used = stretch
        steps = _GAIN_STEPS if settings.most_units else 0
        sines = inversion.keep_units(Sines(cycles, gains), audio, samples, used, steps=steps)
        if settings.bands:
            residual = (audio - sine_layer(sines.cycles)(sines.gains)) * (
                jnp.arange(SPAN) < samples
            )
            return sines, bands.band_levels_db(residual, settings.bands).ravel()
        timbre, _ = inversion.find_timbre(
            settings,
            params,
            sines,
            audio,
            samples,
            steps=_TIMBRE_STEPS,
            loss=functools.partial(stretch_loss, snr_weight=ENCODING_SNR_WEIGHT),
            longest_step=_LONGEST_STEP,
        )
        return sines, jnp.concatenate([timbre.stretch, timbre.frames.ravel()])

    return map_examples(finish, batch)
