"""The loss of one sound: waveform plus derivative (section 5.1 of the paper)."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from neurosynth_jax.errors import check_range, unknown
from neurosynth_jax.losses.spectral import multi_scale_spectral
from neurosynth_jax.losses.waveform import difference_error, squared_error

_DERIVATIVES = ("finite", "analytic")
_SPECTRAL_SIZES = (512, 256, 128, 64)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Loss:
    points: int = 2000  # Of each sound, in each step.
    # "finite" takes differences of neighbouring points, as the authors' code does. "analytic"
    # is the paper's: the network's slope per sample against the target's forward difference.
    derivative: str = "finite"
    derivative_weight: float = 1.0
    spectral_weight: float = 0.0
    spectral_points: int = 1024  # A spectrum needs neighbours, so it gets an excerpt of its own.
    weight_decay: float = 0.0  # The paper's λ, in λ/2·‖W‖².

    def __post_init__(self) -> None:
        check_range("loss.points", self.points, 2, 10**8)
        check_range("loss.spectral_points", self.spectral_points, 2, 10**8)
        for name in ("derivative_weight", "spectral_weight", "weight_decay"):
            check_range(f"loss.{name}", getattr(self, name), 0, 1e9)
        if self.derivative not in _DERIVATIVES:
            raise unknown("loss.derivative", self.derivative, _DERIVATIVES)

    def count_points(self, window: int) -> int:
        return min(self.points, window)

    def count_excerpt(self, window: int) -> int:
        return min(self.spectral_points, window) if self.spectral_weight else 0

    def draw_points(self, key: jax.Array, window: int) -> jax.Array:
        """Sample indices, evenly strided from a random offset; every sample can be drawn.

        The spectral loss's excerpt, if there is one, follows them.
        """
        points = self.count_points(window)
        stride, spare = divmod(window, points)
        places = jnp.arange(points)
        # A stride that is no whole number is spread over the points, in integers.
        starts = places * stride + jnp.floor(places * (spare / points)).astype(places.dtype)
        offset = jax.random.randint(key, (), 0, stride + (spare > 0))
        strided = jnp.minimum(starts + offset, window - 1)
        if excerpt := self.count_excerpt(window):
            first = jax.random.randint(jax.random.fold_in(key, 1), (), 0, window - excerpt + 1)
            return jnp.concatenate([strided, first + jnp.arange(excerpt)])
        return strided

    def __call__(
        self, sound: Callable[[jax.Array], jax.Array], target: jax.Array, indices: jax.Array
    ) -> jax.Array:
        """Compares `sound(positions)` with `target[indices]`.

        Summed over points, where the paper prints a mean: the latents' step size assumes the sum.
        """
        indices, excerpt = jnp.split(indices, [len(indices) - self.count_excerpt(len(target))])
        positions = indices.astype(jnp.float32)
        if self.derivative == "analytic":
            estimate, slope = jax.jvp(sound, (positions,), (jnp.ones_like(positions),))
            before = jnp.minimum(indices, len(target) - 2)
            derivative_error = squared_error(slope, target[before + 1] - target[before])
        else:
            estimate = sound(positions)
            derivative_error = difference_error(estimate, target[indices])
        total = squared_error(estimate, target[indices]) + self.derivative_weight * derivative_error
        if len(excerpt):
            heard = sound(excerpt.astype(jnp.float32))
            spectral = multi_scale_spectral(heard, target[excerpt], sizes=_SPECTRAL_SIZES)
            total += self.spectral_weight * len(indices) * spectral
        return total
