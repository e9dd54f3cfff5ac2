"""The loss of one sound (section 5.1 of the paper). To train with another, edit `Loss.compare`."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax import losses
from neurosynth_jax.dsp.fourier import hann, power
from neurosynth_jax.errors import check_range, unknown

_DERIVATIVES = ("finite", "analytic")
_SPECTRAL_SIZES = (512, 256, 128, 64)
_EXCESS_FLOOR = 1e-6  # The variance of a white noise that is too faint to matter.


def strided_points(key: jax.Array, window: int, points: int) -> jax.Array:
    """Sample indices, evenly strided from a random offset; every sample can be drawn."""
    stride, spare = divmod(window, points)
    places = jnp.arange(points)
    # A stride that is no whole number is spread over the points, in integers.
    starts = places * stride + jnp.floor(places * (spare / points)).astype(places.dtype)
    offset = jax.random.randint(key, (), 0, stride + (spare > 0))
    return jnp.minimum(starts + offset, window - 1)


def spectral_excess(estimate: jax.Array, target: jax.Array) -> jax.Array:
    """The mean of how far the estimate's log magnitudes lie above the target's, for [points]."""
    window = hann(len(target)).astype(np.float32)
    ours, theirs = (
        jnp.log(power(jnp.fft.rfft(x * window)) / np.sum(window**2) + _EXCESS_FLOOR) / 2
        for x in (estimate, target)
    )
    return jnp.mean(jax.nn.relu(ours - theirs))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Loss:
    """The `loss` section of configs/diverse.py, which explains each value."""

    points: int
    derivative: str
    derivative_weight: float
    spectral_weight: float
    spectral_points: int
    weight_decay: float
    excess_weight: float = 0.0  # A config of the first release has neither.
    excess_points: int = 128

    def compare(self, estimate: jax.Array, target: jax.Array) -> jax.Array:
        """The loss of the network's output against the recording, both [points].

        The points lie evenly apart, and are neighbours only if `points` covers the whole sound.
        It is a sum over them, where the paper prints a mean: the latents' rate assumes the sum.
        """
        total = losses.waveform_error(estimate, target)
        if self.derivative == "finite":
            total += self.derivative_weight * losses.derivative_error(estimate, target)
        return total

    def __call__(
        self, sound: Callable[[jax.Array], jax.Array], target: jax.Array, indices: jax.Array
    ) -> jax.Array:
        """`compare` of `sound(positions)` and `target[indices]`, and the variants' terms."""
        indices, excerpt = jnp.split(indices, [len(indices) - self.count_excerpt(len(target))])
        positions = indices.astype(jnp.float32)
        if self.derivative == "analytic":
            estimate, slope = jax.jvp(sound, (positions,), (jnp.ones_like(positions),))
            before = jnp.minimum(indices, len(target) - 2)
            slope_error = losses.waveform_error(slope, target[before + 1] - target[before])
            total = self.compare(estimate, target[indices]) + self.derivative_weight * slope_error
        else:
            total = self.compare(sound(positions), target[indices])
        if len(excerpt):
            pair = sound(excerpt.astype(jnp.float32)), target[excerpt]
            if self.spectral_weight:
                spectral = losses.multi_scale_spectral(*pair, sizes=_SPECTRAL_SIZES)
                total += self.spectral_weight * len(indices) * spectral
            if self.excess_weight:
                total += self.excess_weight * len(indices) * spectral_excess(*pair)
        return total

    def draw_points(self, key: jax.Array, window: int) -> jax.Array:
        """`strided_points`, followed by the spectral loss's excerpt if there is one."""
        strided = strided_points(key, window, self.count_points(window))
        if excerpt := self.count_excerpt(window):
            first = jax.random.randint(jax.random.fold_in(key, 1), (), 0, window - excerpt + 1)
            return jnp.concatenate([strided, first + jnp.arange(excerpt)])
        return strided

    def count_points(self, window: int) -> int:
        return min(self.points, window)

    def count_excerpt(self, window: int) -> int:
        wanted = (
            (self.spectral_weight, self.spectral_points),
            (self.excess_weight, self.excess_points),
        )
        return min(max(points if weight else 0 for weight, points in wanted), window)

    def __post_init__(self) -> None:
        check_range("loss.points", self.points, 2, 10**8)
        check_range("loss.spectral_points", self.spectral_points, 2, 10**8)
        check_range("loss.excess_points", self.excess_points, 2, 10**8)
        for name in ("derivative_weight", "spectral_weight", "excess_weight", "weight_decay"):
            check_range(f"loss.{name}", getattr(self, name), 0, 1e9)
        if self.derivative not in _DERIVATIVES:
            raise unknown("loss.derivative", self.derivative, _DERIVATIVES)
