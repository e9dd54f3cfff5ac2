"""ResNet-18 (He et al., 2016) without its classifier, and timm's ImageNet weights for it."""

import functools
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from flax import traverse_util

from neurosynth_jax.io.hub import find_weights, read_weights
from neurosynth_jax.nn.planar import Conv2d

IMAGENET = "timm/resnet18.a1_in1k"
_NORM_NAMES = {
    "weight": ("params", "scale"),
    "bias": ("params", "bias"),
    "running_mean": ("batch_stats", "mean"),
    "running_var": ("batch_stats", "var"),
}


class ResNet(nn.Module):
    """Maps [examples, height, width, channels] to [examples, last width]."""

    widths: tuple[int, ...] = (64, 128, 256, 512)
    blocks: int = 2  # At each width.

    @nn.compact
    def __call__(self, x: jax.Array, learning: bool = False) -> jax.Array:
        conv = functools.partial(Conv2d, use_bias=False)
        norm = functools.partial(nn.BatchNorm, not learning, momentum=0.9)
        x = nn.relu(norm(name="bn1")(conv(self.widths[0], (7, 7), 2, name="conv1")(x)))
        x = nn.max_pool(x, (3, 3), (2, 2), ((1, 1), (1, 1)))
        x = jax.lax.stop_gradient(x)  # The stem's gradient is the slowest, and gains least.
        for layer, width in enumerate(self.widths, 1):
            for block in range(self.blocks):
                at, stride = f"layer{layer}.{block}.", 2 if layer > 1 and not block else 1
                y = norm(name=at + "bn1")(conv(width, (3, 3), stride, name=at + "conv1")(x))
                y = norm(name=at + "bn2")(conv(width, (3, 3), name=at + "conv2")(nn.relu(y)))
                if stride > 1:
                    x = conv(width, (1, 1), stride, name=at + "downsample.0")(x)
                    x = norm(name=at + "downsample.1")(x)
                x = nn.relu(x + y)
        return x.mean(axis=(1, 2))


def imagenet_variables(place: str = IMAGENET) -> dict[str, Any]:
    """`ResNet()`'s variables for RGB images, from the hub or a copy of that repository."""
    flat: dict[tuple[str, ...], np.ndarray] = {}
    for name, array in read_weights(find_weights(place, ["model.safetensors"])).items():
        layer, _, kind = name.rpartition(".")
        if array.ndim == 4:
            flat["params", layer, "kernel"] = array.transpose(2, 3, 1, 0)
        elif kind in _NORM_NAMES and layer != "fc":
            collection, ours = _NORM_NAMES[kind]
            flat[collection, layer, ours] = array
    return traverse_util.unflatten_dict(flat)
