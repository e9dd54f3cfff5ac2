"""JAX's primitives as ONNX operators. A rule takes the graph, the equation and its inputs."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from neurosynth_jax.export.graph import Graph

Rule = Callable[..., str | list[str]]


class Unsupported(Exception):
    """Names what has no ONNX form here."""


def _shape(variable: Any) -> tuple[int, ...]:
    return tuple(variable.aval.shape)


def _like(graph: Graph, equation: Any, value: float) -> str:
    return graph.constant(value, equation.outvars[0].aval.dtype)


def _transposed(graph: Graph, x: str, order: Sequence[int]) -> str:
    return x if list(order) == sorted(order) else graph.add("Transpose", x, perm=list(order))


def _to_output_shape(graph: Graph, equation: Any, x: str) -> str:
    if equation.params.get("dimensions") and equation.primitive.name == "reshape":
        x = _transposed(graph, x, equation.params["dimensions"])
    return graph.reshape(x, _shape(equation.outvars[0]))


def _broadcast(graph: Graph, equation: Any, x: str) -> str:
    wanted = _shape(equation.outvars[0])
    sizes = dict(
        zip(equation.params["broadcast_dimensions"], _shape(equation.invars[0]), strict=True)
    )
    spread = tuple(sizes.get(axis, 1) for axis in range(len(wanted)))
    x = graph.reshape(x, spread)
    return x if spread == wanted else graph.add("Expand", x, graph.constant(wanted))


def _cut(graph: Graph, x: str, *lists: Sequence[int]) -> str:
    """Slices by lists of starts, ends, axes and steps."""
    return graph.add("Slice", x, *map(graph.constant, lists))


def _slice(graph: Graph, equation: Any, x: str) -> str:
    starts, ends = equation.params["start_indices"], equation.params["limit_indices"]
    steps = equation.params["strides"] or [1] * len(starts)
    return _cut(graph, x, starts, ends, range(len(starts)), steps) if starts else x


def _dynamic_slice(graph: Graph, equation: Any, x: str, *starts: str) -> str:
    """A slice, moved inside if it would overhang. JAX 0.7 uses it even for a fixed index."""
    sizes = equation.params["slice_sizes"]
    last = graph.constant(np.subtract(_shape(equation.invars[0]), sizes))
    parts = [graph.reshape(graph.cast(start, np.int64), [1]) for start in starts]
    first = graph.add("Max", graph.add("Concat", *parts, axis=0), graph.constant([0]))
    first = graph.add("Min", first, last)
    cut = graph.add("Slice", x, first, graph.add("Add", first, graph.constant(sizes)))
    return graph.reshape(cut, sizes)  # So that ONNX knows the shape before it runs.


def _reverse(graph: Graph, equation: Any, x: str) -> str:
    axes = equation.params["dimensions"]
    return _cut(graph, x, [-1] * len(axes), [-(2**62)] * len(axes), axes, [-1] * len(axes))


def _pad(graph: Graph, equation: Any, x: str, value: str) -> str:
    before, after, between = zip(*equation.params["padding_config"], strict=True)
    if any(between):
        raise Unsupported("padding between elements")
    return graph.add("Pad", x, graph.constant(before + after), value) if any(before + after) else x


def _split(graph: Graph, equation: Any, x: str) -> list[str]:
    sizes = equation.params["sizes"]
    inputs = [x, graph.constant(sizes)]
    return graph.add_many("Split", inputs, len(sizes), axis=equation.params["axis"])


def _stack(graph: Graph, equation: Any, *parts: str) -> str:
    axis = equation.params["axis"]
    rows = (graph.add("Unsqueeze", part, graph.constant([axis])) for part in parts)
    return graph.add("Concat", *rows, axis=axis)


def _unstack(graph: Graph, equation: Any, x: str) -> list[str]:
    axis, places = equation.params["axis"], range(len(equation.outvars))
    return [graph.add("Gather", x, graph.constant(place), axis=axis) for place in places]


def _iota(graph: Graph, equation: Any) -> str:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    counts = graph.add("Range", *(_like(graph, equation, n) for n in (0, shape[axis], 1)))
    counts = graph.reshape(counts, [n if i == axis else 1 for i, n in enumerate(shape)])
    return graph.add("Expand", counts, graph.constant(shape))


def _select(graph: Graph, equation: Any, which: str, *cases: str) -> str:
    if equation.invars[0].aval.dtype != bool:
        raise Unsupported("a choice by number")
    return graph.add("Where", which, cases[1], cases[0])


def _round(graph: Graph, equation: Any, x: str) -> str:
    if equation.params["rounding_method"].name != "TO_NEAREST_EVEN":
        raise Unsupported("rounding away from zero")
    return graph.add("Round", x)


def _integer_power(graph: Graph, equation: Any, x: str) -> str:
    if equation.params["y"] == 2:
        return graph.add("Mul", x, x)
    return graph.add("Pow", x, _like(graph, equation, equation.params["y"]))


def _product(graph: Graph, equation: Any, a: str, b: str) -> str:
    """A `dot_general` as [batch, rows, summed] times [batch, summed, columns]."""
    (summed_a, summed_b), (batch_a, batch_b) = equation.params["dimension_numbers"]

    def matrices(x: str, shape: Sequence[int], batch: Any, summed: Any, left: bool) -> str:
        free = [axis for axis in range(len(shape)) if axis not in (*batch, *summed)]
        groups = [free, summed] if left else [summed, free]
        groups = [batch, *groups] if batch else groups
        x = _transposed(graph, x, [axis for group in groups for axis in group])
        return graph.reshape(x, [math.prod(shape[axis] for axis in group) for group in groups])

    a = matrices(a, _shape(equation.invars[0]), batch_a, summed_a, left=True)
    b = matrices(b, _shape(equation.invars[1]), batch_b, summed_b, left=False)
    return graph.reshape(graph.add("MatMul", a, b), _shape(equation.outvars[0]))


def _convolution(graph: Graph, equation: Any, x: str, kernel: str) -> str:
    options = equation.params
    if set(options["lhs_dilation"]) != {1} or options["batch_group_count"] != 1:
        raise Unsupported("a transposed convolution")
    input_axes, kernel_axes, output_axes = options["dimension_numbers"]
    before, after = zip(*options["padding"], strict=True)
    y = graph.add(
        "Conv",
        _transposed(graph, x, input_axes),
        _transposed(graph, kernel, kernel_axes),
        strides=options["window_strides"],
        pads=before + after,
        dilations=options["rhs_dilation"],
        group=options["feature_group_count"],
    )
    return _transposed(graph, y, np.argsort(output_axes).tolist())


def _gather(graph: Graph, equation: Any, x: str, places: str) -> str:
    """`x[..., places, ...]`, for one list of places, is ONNX's own Gather."""
    numbers, shape = equation.params["dimension_numbers"], _shape(equation.invars[0])
    axis = numbers.start_index_map[0]
    whole = tuple(1 if i == axis else size for i, size in enumerate(shape))
    others = tuple(i for i in range(len(shape)) if i != axis)
    layout = numbers.start_index_map, equation.params["slice_sizes"], numbers.offset_dims
    if layout != ((axis,), whole, others) or len(_shape(equation.invars[1])) != 2:
        return _gather_flat(graph, equation, x, places)
    return graph.add("Gather", x, graph.reshape(places, [-1]), axis=axis)


def _gather_flat(graph: Graph, equation: Any, x: str, places: str) -> str:
    """Other indexing, by each element's place in the flattened `x`. JAX 0.7 slices so at times."""
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    if numbers.operand_batching_dims or equation.params["mode"].name == "FILL_OR_DROP":
        raise Unsupported("this indexing along several axes")
    shape, result = _shape(equation.invars[0]), _shape(equation.outvars[0])
    axes = list(numbers.start_index_map)
    strides = np.array([math.prod(shape[i + 1 :]) for i in range(len(shape))])
    starts = graph.add("Max", graph.cast(places, np.int64), graph.constant(0))
    starts = graph.add("Min", starts, graph.constant(np.subtract(shape, sizes)[axes]))
    starts = graph.add("Mul", starts, graph.constant(strides[axes]))
    starts = graph.add("ReduceSum", starts, graph.constant([-1]))
    inside = np.isin(range(len(result)), numbers.offset_dims)
    starts = graph.reshape(starts, np.where(inside, 1, result).tolist())
    offsets = np.tensordot(strides, np.indices(sizes), 1).reshape(np.where(inside, result, 1))
    flat = graph.add("Add", starts, graph.constant(offsets))
    return graph.add("Gather", graph.reshape(x, [-1]), flat)


def _fourier(graph: Graph, equation: Any, x: str) -> str:
    """A complex array has a last axis of 2 in the graph, which only `_part` takes apart."""
    kind, (size, *more) = equation.params["fft_type"].name, equation.params["fft_lengths"]
    shape, bins = _shape(equation.outvars[0]), size // 2 + 1
    if kind not in ("RFFT", "IRFFT") or more:
        raise Unsupported("this kind of FFT")
    if kind == "RFFT":
        spectra = graph.add("DFT", graph.reshape(x, [-1, size, 1]), axis=1, onesided=1)
        return graph.reshape(spectra, [*shape, 2])
    # ONNX inverts only a whole spectrum, whose upper half is the lower one's conjugate, reversed.
    lower = graph.reshape(x, [-1, bins, 2])
    upper = _cut(graph, lower, [size - bins], [0], [1], [-1])
    upper = graph.add("Mul", upper, graph.constant([1, -1], np.float32))
    signal = graph.add("DFT", graph.add("Concat", lower, upper, axis=1), axis=1, inverse=1)
    return graph.reshape(_part(0)(graph, equation, signal), shape)


def _complex(graph: Graph, _: Any, *parts: str) -> str:
    columns = (graph.add("Unsqueeze", part, graph.constant([-1])) for part in parts)
    return graph.add("Concat", *columns, axis=-1)


def _multiply(graph: Graph, equation: Any, a: str, b: str) -> str:
    if equation.outvars[0].aval.dtype.kind != "c":
        return graph.add("Mul", a, b)
    if any(variable.aval.dtype.kind != "c" or not _shape(variable) for variable in equation.invars):
        raise Unsupported("a complex constant")
    lefts, rights = ([_part(index)(graph, equation, x) for index in (0, 1)] for x in (a, b))
    rr, ri, ir, ii = (graph.add("Mul", left, right) for left in lefts for right in rights)
    return _complex(graph, equation, graph.add("Sub", rr, ii), graph.add("Add", ri, ir))


def _part(index: int) -> Callable[..., str]:
    return lambda graph, _, x: graph.add("Gather", x, graph.constant(index), axis=-1)


def _plain(operator: str) -> Rule:
    return lambda graph, _, *inputs: graph.add(operator, *inputs)


def _reduction(operator: str) -> Rule:
    return lambda graph, equation, x: graph.add(
        operator, x, graph.constant(equation.params["axes"]), keepdims=0, noop_with_empty_axes=1
    )


_SAME = {
    "abs": "Abs", "add": "Add", "and": "And", "ceil": "Ceil", "copy": "Identity", "cos": "Cos",
    "div": "Div", "eq": "Equal", "exp": "Exp", "floor": "Floor", "ge": "GreaterOrEqual",
    "gt": "Greater", "le": "LessOrEqual", "log": "Log", "logistic": "Sigmoid", "lt": "Less",
    "max": "Max", "min": "Min", "neg": "Neg", "not": "Not", "or": "Or", "pow": "Pow",
    "sign": "Sign", "sin": "Sin", "sqrt": "Sqrt", "stop_gradient": "Identity", "sub": "Sub",
    "tanh": "Tanh",
}  # fmt: skip

RULES: dict[str, Rule] = {name: _plain(operator) for name, operator in _SAME.items()} | {
    "broadcast_in_dim": _broadcast,
    "complex": _complex,
    "concatenate": lambda g, e, *parts: g.add("Concat", *parts, axis=e.params["dimension"]),
    "conv_general_dilated": _convolution,
    "convert_element_type": lambda g, e, x: g.cast(x, e.params["new_dtype"]),
    "cumsum": lambda g, e, x: g.add(
        "CumSum", x, g.constant(e.params["axis"]), reverse=int(e.params["reverse"])
    ),
    "device_put": lambda g, _, *arrays: list(arrays),
    "dot_general": _product,
    "erf": _plain("Erf"),
    "erfc": lambda g, e, x: g.add("Sub", _like(g, e, 1), g.add("Erf", x)),
    "exp2": lambda g, e, x: g.add("Pow", _like(g, e, 2), x),
    "expm1": lambda g, e, x: g.add("Sub", g.add("Exp", x), _like(g, e, 1)),
    "fft": _fourier,
    "gather": _gather,
    "imag": _part(1),
    "integer_pow": _integer_power,
    "iota": _iota,
    "log1p": lambda g, e, x: g.add("Log", g.add("Add", x, _like(g, e, 1))),
    "mul": _multiply,
    "ne": lambda g, _, a, b: g.add("Not", g.add("Equal", a, b)),
    "pad": _pad,
    "real": _part(0),
    "reduce_max": _reduction("ReduceMax"),
    "reduce_min": _reduction("ReduceMin"),
    "reduce_sum": _reduction("ReduceSum"),
    "reshape": _to_output_shape,
    "rev": _reverse,
    "round": _round,
    "rsqrt": lambda g, _, x: g.add("Reciprocal", g.add("Sqrt", x)),
    "select_n": _select,
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "split": _split,
    "square": lambda g, _, x: g.add("Mul", x, x),
    "squeeze": _to_output_shape,
    "stack": _stack,
    "tile": lambda g, e, x: g.add("Tile", x, g.constant(e.params["reps"])),
    "transpose": lambda g, e, x: _transposed(g, x, e.params["permutation"]),
    "unstack": _unstack,
}
