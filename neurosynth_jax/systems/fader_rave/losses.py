"""The terms of the loss. Each runs inside an update, on one device's share of the batch."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from ml_collections import ConfigDict

from neurosynth_jax import dsp, parts
from neurosynth_jax.losses.spectral import centred_magnitudes, rave_distance
from neurosynth_jax.systems.fader_rave import attributes, model
from neurosynth_jax.systems.fader_rave.attributes import Curves, Meter
from neurosynth_jax.training import devices

CONFUSIONS = ("opposite", "uniform")
# Attributes can conflict. Loudness and centroid, the most audible, then outweigh the others.
_PRIORITIES = {"loudness": 2, "centroid": 2}
_STRETCHES = 8
_FLAT = 0.004
_SILENT_PART_DB = 45


def distance(
    section: ConfigDict, bands: jax.Array, audio: jax.Array, target: jax.Array
) -> jax.Array:
    """The distance from `target` audio: the config's in the full band, RAVE's in sub-bands."""
    options: dict[str, Any] = {"floor": section.floor, "axis_name": devices.AXIS}
    if section.reconstruction == "rave_distance":  # Its norms span the whole batch.
        total = rave_distance(
            audio, target, sizes=section.sizes, bass_emphasis=section.bass_emphasis, **options
        )
    else:
        total = jax.vmap(parts.reconstruction_loss(section))(audio, target).mean()
    if section.band_sizes:
        pair = (bands, dsp.pqmf_analysis(target, bands=bands.shape[2]))
        rows = (x.transpose(0, 2, 1).reshape(-1, x.shape[1]) for x in pair)
        total += rave_distance(*rows, sizes=section.band_sizes, **options)
    if section.loudness_weight:
        ours, theirs = (
            jnp.log(centred_magnitudes(x, max(section.sizes), floor=section.floor)).mean(axis=2)
            for x in (audio, target)
        )
        total += section.loudness_weight * jnp.mean((ours - theirs) ** 2)
    return total


parts.register_part("rave_distance", rave_distance)


def confusion(kind: str, logits: jax.Array, labels: jax.Array, counts: jax.Array) -> jax.Array:
    """The encoder's adversarial loss against the latent discriminator."""
    if kind == "opposite":
        return -cross_entropy(logits, labels, counts)
    return weighted_mean(-jax.nn.log_softmax(logits).mean(axis=(2, 3)), counts)


def ramp(step: jax.Array, warmup: Sequence[int]) -> jax.Array:
    return jnp.clip((step + 1 - warmup[0]) / max(warmup[1] - warmup[0], 1), 0, 1)


def divergence(posterior: model.Posterior) -> jax.Array:
    """Twice the KL divergence of a frame from N(0, I), as the authors' code has it."""
    variance = posterior.deviation**2
    return jnp.mean(jnp.sum(posterior.mean**2 + variance - jnp.log(variance) - 1, axis=2))


def waveform_error(bands: jax.Array, target: jax.Array) -> jax.Array:
    """The squared error of sub-bands over the target's power, in each eighth of an example."""
    wanted = dsp.pqmf_analysis(target, bands=bands.shape[2])
    error, power = (
        jnp.mean(x.reshape(len(x), _STRETCHES, -1) ** 2, axis=2) for x in (bands - wanted, wanted)
    )
    return jnp.mean(error / (power + 0.01 * power.mean(axis=1, keepdims=True) + 1e-8))


def weighted_mean(values: jax.Array, weights: jax.Array) -> jax.Array:
    """This device's part, such that the mean over devices is the whole batch's weighted mean."""
    return jnp.sum(values * weights) / (devices.mean_over_devices(jnp.sum(1.0 * weights)) + 1e-6)


def cross_entropy(logits: jax.Array, labels: jax.Array, counts: jax.Array) -> jax.Array:
    chosen = jax.nn.log_softmax(logits) * jax.nn.one_hot(labels, logits.shape[3])
    return weighted_mean(-chosen.sum(axis=3).mean(axis=2), counts)


def swap(curves: Curves, plan: dict[str, Any]) -> Curves:
    """Moves attributes towards another example's, as `examples.draw_swap` planned."""
    swapped = dict(curves)
    for name, share in plan["shares"].items():
        other = devices.gather_batch(curves[name])[plan["donor"]]
        other = jnp.where(plan["backwards"][:, None], other[:, ::-1], other)
        swapped[name] += share[:, None] * (other - curves[name])
    return swapped


def swap_error(
    loss: ConfigDict,
    meter: Meter,
    statistics: Any,
    audio: jax.Array,
    wanted: Curves,
    shares: Curves,
) -> jax.Array:
    """How far the audio's scaled attributes are from those `wanted`, in value and in shape."""
    settings = meter.settings
    # Silence before it, as before a render: the first frames of a hit matter most.
    measured = meter(
        jnp.pad(audio[:, settings.hop * settings.causal :], ((0, 0), (settings.window // 2, 0)))
    )
    frames = measured["loudness"].shape[1]
    wanted = {name: x[:, :frames] for name, x in wanted.items()}
    level = wanted["loudness"]
    counts = attributes.is_sounding(statistics, level)
    counts &= level > level.max(axis=1, keepdims=True) - _SILENT_PART_DB
    ours, theirs = (attributes.scaled(settings, statistics, x) for x in (measured, wanted))
    errors = []
    for name, share in shares.items():
        swapped = share[:, None] > 0
        distance = jnp.abs(ours[name] - theirs[name])
        shape = loss.swap_shape * (1 - _correlation(ours[name], theirs[name], counts))
        kept = 1 if name == "loudness" else loss.swap_kept
        error = jnp.where(swapped, distance + shape, kept * distance)
        if name == "loudness":  # That of the first frames may be of sound before the example.
            error *= jnp.arange(frames)[None] >= settings.window_reach
        errors.append(_PRIORITIES.get(name, 1) * error)
    return weighted_mean(jnp.stack(errors).mean(axis=0), counts)


def _correlation(a: jax.Array, b: jax.Array, counts: jax.Array) -> jax.Array:
    """Pearson's r [examples, 1] over the frames in `counts`; near 0 if either curve is flat."""

    def mean(x: jax.Array) -> jax.Array:
        return jnp.sum(x * counts, 1, keepdims=True) / (jnp.sum(counts, 1, keepdims=True) + 1e-6)

    a, b = a - mean(a), b - mean(b)
    return mean(a * b) / jnp.sqrt((mean(a * a) + _FLAT**2) * (mean(b * b) + _FLAT**2))
