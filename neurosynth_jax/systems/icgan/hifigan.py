"""HiFi-GAN (Kong et al., 2020) as AudioLDM's vocoder, and the reading of its weights."""

import dataclasses
import functools
import pickle
import re
import struct
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, Self

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import traverse_util

from neurosynth_jax.errors import UserError
from neurosynth_jax.io.hub import find_weights, read_weights
from neurosynth_jax.nn._correlation import conv_transpose
from neurosynth_jax.nn.initializers import torch_uniform
from neurosynth_jax.nn.temporal import Conv
from neurosynth_jax.nn.torch_file import is_unzipped, read_tensors

SAMPLE_RATE, HOP, BANDS, WINDOW = 16_000, 160, 64, 1024
_FILES = [
    f"{folder}{name}"
    for folder in ("vocoder/", "")
    for name in ("model.safetensors", "pytorch_model.bin")
]
_LAYER = re.compile(r"(conv_pre|conv_post|upsampler\.\d|resblocks\.\d+\.convs\d\.\d)\.\w+$")
_UPSAMPLERS = ((5, 16), (4, 16), (2, 8), (2, 4), (2, 4))  # Strides and sizes.
_BLOCK_FRAMES, _REACH_FRAMES = 200, 24
_SLOPE = 0.1


class _Upsampler(nn.Module):
    stride: int
    size: int

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        """As in PyTorch, an odd `size − stride` gives one step more."""
        outputs, zeros = x.shape[2] // 2, nn.initializers.zeros
        kernel = self.param("kernel", torch_uniform, (self.size, x.shape[2], outputs))
        overlap, (skipped, odd) = (self.size - 1) // self.stride, divmod(self.size - self.stride, 2)
        y = conv_transpose(
            jnp.pad(x, ((0, 0), (overlap, overlap), (0, 0))), kernel, stride=self.stride
        )
        y = y[:, skipped : skipped + x.shape[1] * self.stride + odd]
        return y + self.param("bias", zeros, (outputs,))[None, None]


class HifiGan(nn.Module):
    """Maps log-mel [examples, frames, 64] to audio [examples, 160 · frames + 32]."""

    channels: int = 1024

    @nn.compact
    def __call__(self, log_mel: jax.Array) -> jax.Array:
        x = Conv(self.channels, 7, name="conv_pre")(log_mel)
        for stage, (stride, size) in enumerate(_UPSAMPLERS):
            x = _Upsampler(stride, size, name=f"upsampler.{stage}")(nn.leaky_relu(x, _SLOPE))
            a, b, c = (self._block(x, 3 * stage + i, size) for i, size in enumerate((3, 7, 11)))
            x = (a + b + c) / 3
        return jnp.tanh(Conv(1, 7, name="conv_post")(nn.leaky_relu(x, 0.01)))[..., 0]

    def _block(self, x: jax.Array, number: int, size: int) -> jax.Array:
        for unit, dilation in enumerate((1, 3, 5)):
            y = x
            for half, spacing in ((1, dilation), (2, 1)):
                name = f"resblocks.{number}.convs{half}.{unit}"
                y = Conv(x.shape[2], size, dilation=spacing, name=name)(nn.leaky_relu(y, _SLOPE))
            x = x + y
        return x


def _read_generator(path: Path) -> dict[str, np.ndarray]:
    """Reads the generator's weights, which may be under a key, and zipped or not."""
    if not is_unzipped(path):
        arrays = read_weights(path)
        return {k: x for k, x in arrays.items() if k.startswith("generator.")} or arrays
    try:
        return {k: x.astype(np.float32) for k, x in read_tensors(path, "generator").items()}
    except (
        pickle.UnpicklingError,
        struct.error,
        EOFError,
        LookupError,
        TypeError,
        ValueError,
    ) as e:
        raise UserError(f"cannot read weights from {path} ({e}): give a whole generator") from None


def _params(arrays: Mapping[str, np.ndarray]) -> dict[tuple[str, str], np.ndarray]:
    """Flax parameters from the weights of `transformers`, or HiFi-GAN's weight-normalised ones."""
    layers: dict[str, dict[str, np.ndarray]] = {}
    for name, array in arrays.items():
        for number, half in enumerate("gv"):  # PyTorch 2.1's names for the same.
            name = name.replace(f"parametrizations.weight.original{number}", f"weight_{half}")
        if match := _LAYER.search(re.sub(r"\bups\.", "upsampler.", name)):
            layers.setdefault(match[1], {})[name.rpartition(".")[2]] = array
    flat = {}
    for name, layer in layers.items():
        if (direction := layer.get("weight_v")) is not None:
            norms = np.sqrt((direction**2).sum(axis=(1, 2), keepdims=True))
            layer["weight"] = layer["weight_g"] * direction / norms
        order = (2, 0, 1) if name.startswith("upsampler") else (2, 1, 0)
        flat[name, "kernel"], flat[name, "bias"] = layer["weight"].transpose(order), layer["bias"]
    return flat


@functools.partial(jax.jit, static_argnums=0)
def _apply(network: HifiGan, params: Any, log_mel: jax.Array) -> Any:
    return network.apply({"params": params}, log_mel[None])[0]


@dataclasses.dataclass(frozen=True, eq=False)
class Vocoder:
    network: HifiGan
    params: Any

    @classmethod
    def load(cls, place: str) -> Self:
        """From a file, a folder, or a hub name such as cvssp/audioldm-s-full-v2."""
        path = find_weights(place, _FILES)
        arrays = _read_generator(path)
        refusal = f"{path} is not AudioLDM's 16 kHz HiFi-GAN: give that"
        try:
            flat = _params(arrays)
            network = HifiGan(len(flat["conv_pre", "bias"]))
            shapes = jax.eval_shape(network.init, jax.random.key(0), np.zeros((1, 1, BANDS), "f"))
        except (LookupError, TypeError, ValueError, ZeroDivisionError):
            raise UserError(refusal) from None
        wanted = traverse_util.flatten_dict(shapes["params"])
        if {k: x.shape for k, x in flat.items()} != {k: x.shape for k, x in wanted.items()}:
            raise UserError(refusal)
        return cls(network, jax.device_put(traverse_util.unflatten_dict(flat)))

    def __call__(self, log_mel: np.ndarray) -> np.ndarray:
        return np.asarray(_apply(self.network, self.params, log_mel))

    def blocks(self, mels: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Vocodes a stream of mel magnitudes. The audio starts at the first frame's centre."""
        window = _BLOCK_FRAMES + 2 * _REACH_FRAMES
        waiting = np.zeros((_REACH_FRAMES, BANDS), np.float32)
        skipped = _REACH_FRAMES * HOP + HOP // 2

        def next_block() -> np.ndarray:
            mel = np.pad(waiting[:window], ((0, max(window - len(waiting), 0)), (0, 0)))
            return self(np.log(np.maximum(mel, 1e-5)))[skipped:][: _BLOCK_FRAMES * HOP]

        for mel in mels:
            waiting = np.concatenate([waiting, mel])
            while len(waiting) >= window:
                yield next_block()
                waiting = waiting[_BLOCK_FRAMES:]
        while len(waiting) > _REACH_FRAMES:
            yield next_block()
            waiting = waiting[_BLOCK_FRAMES:]
