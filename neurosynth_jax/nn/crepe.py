"""CREPE (Kim et al., 2018), on the weights that the torchcrepe package ships."""

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.pitch import hz_to_midi

WINDOW = 1024  # At 16 kHz.
_BLOCKS = 6
_BIN_PITCHES = hz_to_midi(10 * 2 ** ((1997.379 + 20 * np.arange(360)) / 1200)).astype(np.float32)
_BINS_AVERAGED = 4  # On each side of the highest.


def salience(weights: dict[str, jax.Array], windows: jax.Array) -> jax.Array:
    """[frames, WINDOW] audio to [frames, 360] values from 0 to 1, a bin every 20 cents."""
    x = windows - windows.mean(axis=1, keepdims=True)
    x = (x / jnp.maximum(x.std(axis=1, keepdims=True, ddof=1), 1e-10))[..., None]
    for block in range(1, _BLOCKS + 1):
        stride, padding = (4, (254, 254)) if block == 1 else (1, (31, 32))
        kernel = weights[f"conv{block}.weight"][..., 0]
        x = jax.lax.conv_general_dilated(
            x, kernel, (stride,), [padding], dimension_numbers=("NWC", "OIW", "NWC")
        )
        mean, variance, scale, shift = (
            weights[f"conv{block}_BN.{name}"][None, None]
            for name in ("running_mean", "running_var", "weight", "bias")
        )
        x = jax.nn.relu(x + weights[f"conv{block}.bias"][None, None])
        x = (x - mean) * jax.lax.rsqrt(variance + 1e-3) * scale + shift
        x = x.reshape(len(x), -1, 2, x.shape[2]).max(axis=2)
    logits = x.reshape(len(x), -1) @ weights["classifier.weight"].T
    return jax.nn.sigmoid(logits + weights["classifier.bias"][None])


def crepe(weights: dict[str, jax.Array], windows: jax.Array) -> tuple[jax.Array, jax.Array]:
    """MIDI pitch and confidence, each [frames], at the middle of each window."""
    bins = salience(weights, windows)
    distance = jnp.abs(jnp.arange(bins.shape[1])[None] - bins.argmax(axis=1, keepdims=True))
    near = jnp.where(distance <= _BINS_AVERAGED, bins + 1e-12, 0)
    pitch = jnp.sum(near * _BIN_PITCHES[None], axis=1) / near.sum(axis=1)
    return pitch, jnp.where(windows.std(axis=1) > 1e-7, bins.max(axis=1), 0)
