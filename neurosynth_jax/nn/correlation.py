"""Convolutions over [examples, time, channels] with [size, inputs, outputs] kernels, unpadded.

On the CPU the gradients of strided, grouped and transposed convolutions are many times slower
than the products that they stand for, so there each is written as those.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

_WIDE = 128  # Outputs that keep a matrix product busy.
_NARROW = 8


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


def _windows(x: jax.Array, *, size: int, stride: int, count: int) -> jax.Array:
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
        windows = _windows(x, size=size, stride=stride, count=count)
        y = windows.reshape(-1, size * inputs) @ kernel.reshape(-1, outputs)
        return y.reshape(examples, count, outputs)
    # A narrow group takes several steps at once, by shifted copies of its kernel. That wastes
    # some products on zeros, but copies the input far fewer times.
    together = max(min(_WIDE * groups // outputs, size // stride, 8), 1)
    shifts = [(i * stride, (together - 1 - i) * stride) for i in range(together)]
    grouped = kernel.reshape(size, inputs, groups, -1).transpose(2, 0, 1, 3)
    wide = jnp.concatenate([jnp.pad(grouped, ((0, 0), s, (0, 0), (0, 0))) for s in shifts], axis=3)
    windows = _windows(
        x.reshape(examples, time, groups, inputs).transpose(2, 0, 1, 3),
        size=wide.shape[1],
        stride=stride * together,
        count=-(-count // together),
    )
    y = windows.reshape(groups, -1, windows.shape[3]) @ wide.reshape(groups, windows.shape[3], -1)
    y = y.reshape(groups, examples, -1, outputs // groups)[:, :, :count]
    return y.transpose(1, 2, 0, 3).reshape(examples, count, outputs)


def correlate_in_pairs(x: jax.Array, kernel: jax.Array, *, dilation: int) -> jax.Array:
    """For a kernel of size 3: Winograd's F(2, 3), two steps from four products, not six."""
    (examples, time, channels), (first, second, third) = x.shape, kernel
    count = time - 2 * dilation
    pairs = -(-count // (2 * dilation))
    rows = jnp.pad(x, ((0, 0), (0, 2 * dilation * (pairs + 1) - time), (0, 0)))
    rows = rows.reshape(examples, pairs + 1, 2, -1)
    a, b, c, d = rows[:, :-1, 0], rows[:, :-1, 1], rows[:, 1:, 0], rows[:, 1:, 1]
    factors = (
        (a - c, first),
        (b + c, (first + second + third) / 2),
        (c - b, (first - second + third) / 2),
        (b - d, third),
    )
    m = [(u.reshape(-1, channels) @ v).reshape(examples, pairs, -1) for u, v in factors]
    y = jnp.concatenate([m[0] + m[1] + m[2], m[1] - m[2] - m[3]], axis=2)
    return y.reshape(examples, -1, kernel.shape[2])[:, :count]


def correlate_then_shift(x: jax.Array, kernel: jax.Array, *, dilation: int) -> jax.Array:
    """For few outputs: one product with all taps side by side, which reads the input once."""
    count, outputs = x.shape[1] - (len(kernel) - 1) * dilation, kernel.shape[2]
    taps = x.reshape(-1, x.shape[2]) @ kernel.transpose(1, 0, 2).reshape(x.shape[2], -1)
    taps = jnp.split(taps.reshape(*x.shape[:2], len(kernel) * outputs), len(kernel), axis=2)
    return functools.reduce(jnp.add, (y[:, i * dilation :][:, :count] for i, y in enumerate(taps)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _correlate_densely(dilation: int, x: jax.Array, kernel: jax.Array) -> jax.Array:
    """The short cuts are for decoding. Under differentiation it takes the plain form."""
    (size, inputs, outputs), steps = kernel.shape, x.shape[0] * x.shape[1]
    plainly = functools.partial(correlate_plainly, dilation=dilation)
    if inputs < _WIDE // 2 or steps < inputs or (size != 3 and outputs > _NARROW):
        return plainly(x, kernel)
    faster = correlate_in_pairs if outputs > _NARROW else correlate_then_shift
    on_cpu = functools.partial(faster, dilation=dilation)
    return jax.lax.platform_dependent(x, kernel, cpu=on_cpu, default=plainly)


@_correlate_densely.defjvp
def _differentiate_plainly(dilation: int, given: Any, tangents: Any) -> Any:
    return jax.jvp(functools.partial(correlate_plainly, dilation=dilation), given, tangents)


def correlate(x: jax.Array, kernel: jax.Array, *, stride: int = 1, dilation: int = 1) -> jax.Array:
    """A kernel with fewer inputs than `x` has channels works in groups."""
    if stride == 1 and kernel.shape[1] == x.shape[2]:
        return _correlate_densely(dilation, x, kernel)
    plainly = functools.partial(correlate_plainly, stride=stride, dilation=dilation)
    if dilation > 1:
        return plainly(x, kernel)
    by_products = functools.partial(correlate_by_products, stride=stride)
    return jax.lax.platform_dependent(x, kernel, cpu=by_products, default=plainly)


def spread(x: jax.Array, kernel: jax.Array, *, stride: int) -> jax.Array:
    """The transposed convolution: step t adds `x[t] · kernel` from t · stride on.

    The first ⌈size / stride⌉ − 1 steps of `x` are only history, and give no output of their own.
    """
    size, inputs, outputs = kernel.shape
    phases = jnp.pad(kernel, ((0, -size % stride), (0, 0), (0, 0)))
    phases = phases.reshape(-1, stride, inputs, outputs)[::-1].transpose(0, 2, 1, 3)
    y = correlate_plainly(x, phases.reshape(-1, inputs, stride * outputs))
    return y.reshape(len(x), -1, outputs)
