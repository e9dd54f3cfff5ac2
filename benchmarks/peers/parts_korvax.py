"""korvax's STFT, spectral loss and YIN, compiled by XLA."""

import functools
from typing import Any

import jax
import korvax
import numpy as np
from korvax.loss import mrstft_loss
from korvax.pitch import yin
from serving import serve

_SIZES = (2048, 1024, 512, 256, 128, 64)
_loss = functools.partial(
    mrstft_loss, hop_lengths=[x // 4 for x in _SIZES], win_lengths=_SIZES, log_eps=1e-5
)
# Its loss is a mean over the sizes, where ours is a sum.
_WORKS: dict[str, Any] = {
    "stft": jax.jit(lambda x, _: korvax.stft(x, n_fft=1024, hop_length=256)),
    "spectral_loss": jax.jit(jax.value_and_grad(lambda *x: len(_SIZES) * _loss(*x))),
    "yin": jax.jit(
        lambda x, _: yin(x, fmin=25, fmax=4000, sr=16_000, frame_length=1152, hop_length=256)
    ),
}


class Peer:
    def load(self, path: str) -> None:
        self.pair = jax.device_put(list(np.load(path)))

    def run(self, name: str, path: str = "") -> None:
        found = jax.block_until_ready(_WORKS[name](*self.pair))
        if path:
            np.save(path, found[0] if name == "spectral_loss" else np.swapaxes(found, 1, -1))


serve(Peer())
