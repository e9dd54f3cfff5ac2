"""Convolutions over [examples, time, channels] with [size, inputs, outputs] kernels, unpadded.

On the CPU the gradients of strided, grouped and transposed convolutions are many times slower
than the products that they stand for, so there each is written as those.
"""

import functools

import jax
import jax.numpy as jnp

from neurosynth_jax.compilation import by_platform
from neurosynth_jax.nn import _winograd

_WIDE = 128  # Outputs that keep a matrix product busy.


def correlate_plainly(
    x: jax.Array, kernel: jax.Array, *, stride: int = 1, dilation: int = 1
) -> jax.Array:
    return jax.lax.conv_general_dilated(
        x,
        kernel,
        (stride,),
        "VALID",
        rhs_dilation=(dilation,),
        dimension_numbers=("NWC", "WIO", "NWC"),
        feature_group_count=x.shape[2] // kernel.shape[1],
    )


def windows(x: jax.Array, *, size: int, stride: int, count: int) -> jax.Array:
    """[..., time, channels] to [..., count, size · channels], with zeros past the end."""
    *lead, time, channels = x.shape
    spanned = -(-size // stride)
    length = (count + spanned - 1) * stride
    x = jnp.pad(x[..., :length, :], [(0, 0)] * len(lead) + [(0, max(length - time, 0)), (0, 0)])
    rows = x.reshape(*lead, -1, stride * channels)
    parts = [rows[..., i : i + count, : (size - i * stride) * channels] for i in range(spanned)]
    return jnp.concatenate(parts, axis=-1)


def correlate_by_products(x: jax.Array, kernel: jax.Array, *, stride: int = 1) -> jax.Array:
    (examples, time, channels), (size, inputs, outputs) = x.shape, kernel.shape
    groups, count = channels // inputs, (time - size) // stride + 1
    if groups == 1:
        patches = windows(x, size=size, stride=stride, count=count)
        y = patches.reshape(-1, size * inputs) @ kernel.reshape(-1, outputs)
        return y.reshape(examples, count, outputs)
    # A narrow group takes several steps at once, by shifted copies of its kernel. That wastes
    # some products on zeros, but copies the input far fewer times.
    together = max(min(_WIDE * groups // outputs, size // stride, 8), 1)
    shifts = [(i * stride, (together - 1 - i) * stride) for i in range(together)]
    grouped = kernel.reshape(size, inputs, groups, -1).transpose(2, 0, 1, 3)
    wide = jnp.concatenate([jnp.pad(grouped, ((0, 0), s, (0, 0), (0, 0))) for s in shifts], axis=3)
    patches = windows(
        x.reshape(examples, time, groups, inputs).transpose(2, 0, 1, 3),
        size=wide.shape[1],
        stride=stride * together,
        count=-(-count // together),
    )
    y = patches.reshape(groups, -1, patches.shape[3]) @ wide.reshape(groups, patches.shape[3], -1)
    y = y.reshape(groups, examples, -1, outputs // groups)[:, :, :count]
    return y.transpose(1, 2, 0, 3).reshape(examples, count, outputs)


def correlate(x: jax.Array, kernel: jax.Array, *, stride: int = 1, dilation: int = 1) -> jax.Array:
    """`x` may also be one example. A kernel with fewer inputs than it has works in groups."""
    if x.ndim == 2 and (stride > 1 or kernel.shape[1] < x.shape[1]):
        return correlate(x[None], kernel, stride=stride, dilation=dilation)[0]
    if (
        x.ndim == 2
    ):  # In a loop over examples, the CPU's gradient of `lax.conv` is ten times slower.
        count = len(x) - (len(kernel) - 1) * dilation
        taps = [x[tap * dilation : tap * dilation + count] for tap in range(len(kernel))]
        return jnp.concatenate(taps, axis=1) @ kernel.reshape(-1, kernel.shape[2])
    plainly = functools.partial(correlate_plainly, stride=stride, dilation=dilation)
    if stride == 1 and _winograd.pays(x, kernel):
        fewer = functools.partial(_winograd.correlate, dilation=dilation)
        return by_platform(x, kernel, cpu=fewer, default=plainly)
    if dilation > 1 or (stride == 1 and kernel.shape[1] == x.shape[2]):
        return plainly(x, kernel)
    by_products = functools.partial(correlate_by_products, stride=stride)
    return by_platform(x, kernel, cpu=by_products, default=plainly)


def conv_transpose(x: jax.Array, kernel: jax.Array, *, stride: int) -> jax.Array:
    """The transposed convolution: step t adds `x[t] · kernel` from t · stride on.

    The first ⌈size / stride⌉ − 1 steps of `x` are only history, and give no output of their own.
    """
    size, inputs, outputs = kernel.shape
    phases = jnp.pad(kernel, ((0, -size % stride), (0, 0), (0, 0)))
    phases = phases.reshape(-1, stride, inputs, outputs)[::-1].transpose(0, 2, 1, 3)
    y = correlate(x, phases.reshape(-1, inputs, stride * outputs))
    return y.reshape(len(x), -1, outputs)


def correlate_2d_plainly(x: jax.Array, kernel: jax.Array, *, stride: int) -> jax.Array:
    padding = [(size // 2, size // 2) for size in kernel.shape[:2]]
    numbers = ("NHWC", "HWIO", "NHWC")
    return jax.lax.conv_general_dilated(
        x, kernel, (stride,) * 2, padding, dimension_numbers=numbers
    )


def correlate_2d_by_products(x: jax.Array, kernel: jax.Array, *, stride: int) -> jax.Array:
    tall, wide, _, outputs = kernel.shape
    rows, columns = (-(-length // stride) for length in x.shape[1:3])
    x = jnp.pad(x, ((0, 0), (tall // 2, rows * stride - x.shape[1] + tall), (wide // 2, 0), (0, 0)))
    x = windows(x, size=wide, stride=stride, count=columns)
    phases = x[:, : x.shape[1] // stride * stride].reshape(len(x), -1, stride, *x.shape[2:])
    taps = [phases[:, i // stride : i // stride + rows, i % stride] for i in range(tall)]
    patches = jnp.concatenate(taps, axis=3)
    y = patches.reshape(-1, patches.shape[3]) @ kernel.reshape(-1, outputs)
    return y.reshape(len(x), rows, columns, outputs)


def correlate_2d(x: jax.Array, kernel: jax.Array, *, stride: int) -> jax.Array:
    """Over [examples, height, width, channels], padded by half the kernel's size."""
    forms = correlate_2d_by_products, correlate_2d_plainly
    by_products, plainly = (functools.partial(form, stride=stride) for form in forms)
    return by_platform(x, kernel, cpu=by_products, default=plainly)
