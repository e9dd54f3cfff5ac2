"""Dense layers with 8-bit weights, for a loop that reads all of them for every sample."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neurosynth_jax.dsp.arrays import namespace

_MOST = 127


class RoundedKernel(NamedTuple):
    rows: Any  # int8 [outputs, inputs]
    scales: Any  # [outputs]

    @classmethod
    def of(cls, kernel: Any) -> "RoundedKernel":
        xp = namespace(kernel)
        scales = xp.maximum(xp.abs(kernel).max(axis=0), 1e-30) / _MOST
        return cls(xp.round(kernel / scales[None]).T.astype(np.int8), scales)

    def as_floats(self) -> Any:
        """[inputs, outputs]."""
        return self.rows.T.astype(np.float32) * self.scales[None]

    def multiply(self, x: jax.Array) -> jax.Array:
        """`x @ as_floats()` for one [inputs], in integers. It is fast under `FUSED_SUMS`."""
        most = min(2**15 - 1, (2**31 - 1) // (_MOST * len(x)))  # So that no sum overflows.
        unit = jnp.maximum(jnp.abs(x).max(), 1e-30) * (1 / most)
        # Without the barrier, the compiler would round x again for every row.
        whole = jax.lax.optimization_barrier(jnp.round(x / unit).astype(np.int16)).astype(np.int32)
        return jnp.sum(whole[None] * self.rows.astype(np.int32), axis=1) * (unit * self.scales)
