"""A pure JAX function as an ONNX model, by walking its jaxpr."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from neurosynth_jax.export.graph import Graph, serialize
from neurosynth_jax.export.operators import RULES, Unsupported

Arrays = dict[str, Any]
# Primitives that only wrap a jaxpr, for the compiler's or the gradient's sake.
_CALLS = {"checkpoint", "closed_call", "custom_jvp_call", "custom_vjp_call", "jit", "remat2"}


def to_onnx(function: Callable[[Arrays], Arrays], examples: Mapping[str, np.ndarray]) -> bytes:
    """For a function from named arrays to named arrays, at the shapes of `examples`."""
    names = list(examples)
    jaxpr, results = jax.make_jaxpr(
        lambda *arrays: function(dict(zip(names, arrays, strict=True))), return_shape=True
    )(*examples.values())
    graph = Graph()
    values = zip(sorted(results), _walk(graph, jaxpr, names), strict=True)
    return serialize(graph.finish(examples, {name: (v, results[name]) for name, v in values}))


def _walk(graph: Graph, closed: Any, inputs: Sequence[str]) -> list[str]:
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = graph.constant(value, variable.aval.dtype)

    def read(atom: Any) -> str:
        return graph.constant(atom.val, atom.aval.dtype) if hasattr(atom, "val") else known[atom]

    for equation in jaxpr.eqns:
        outputs = _translate(graph, equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _translate(graph: Graph, equation: Any, inputs: list[str]) -> list[str]:
    name, options = equation.primitive.name, equation.params
    kinds = [variable.aval for variable in equation.outvars]
    if name == "platform_index" or not any(math.prod(kind.shape) for kind in kinds):
        return [graph.constant(np.zeros(kind.shape), kind.dtype) for kind in kinds]
    if name in _CALLS:
        return _walk(graph, options.get("jaxpr") or options["call_jaxpr"], inputs)
    if name == "cond" and (platforms := options.get("branches_platforms")):
        # The CPU's form, which the export is checked against.
        chosen = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return _walk(graph, options["branches"][chosen], inputs[1:])
    if name == "cond" and len(options["branches"]) == 2:
        return _choice(graph, options["branches"], inputs, kinds)
    if name == "scan":
        return _scan(graph, equation, inputs)
    if name not in RULES:
        raise Unsupported(f"JAX's {name}")
    if name not in ("complex", "fft", "mul") and any(kind.dtype.kind == "c" for kind in kinds):
        raise Unsupported(f"{name} on complex numbers")
    outputs = RULES[name](graph, equation, *inputs)
    return [outputs] if isinstance(outputs, str) else outputs


def _choice(graph: Graph, branches: Any, inputs: list[str], kinds: Sequence[Any]) -> list[str]:
    bodies = {}
    for name, branch in zip(("else_branch", "then_branch"), branches, strict=True):
        body = Graph(graph)
        values = zip(_walk(body, branch, inputs[1:]), kinds, strict=True)
        bodies[name] = body.finish({}, {body.new_name(): value for value in values})
    return graph.add_many("If", [graph.cast(inputs[0], bool)], len(kinds), **bodies)


def _scan(graph: Graph, equation: Any, inputs: list[str]) -> list[str]:
    options = equation.params
    if "num_carry" in options:
        constants, carried = options["num_consts"], options["num_carry"]
    else:  # From JAX 0.11 on.
        constants, carried, _ = map(len, options["ft_in"].unpack())
    scanned = len(inputs) - constants - carried
    if options["reverse"] or not scanned:
        raise Unsupported("a scan backwards or over nothing")
    jaxpr, body = getattr(options["jaxpr"], "jaxpr", options["jaxpr"]), Graph(graph)
    arguments = {body.new_name(): variable.aval for variable in jaxpr.invars[constants:]}
    values = _walk(body, options["jaxpr"], [*inputs[:constants], *arguments])
    results = {body.new_name(): (v, out.aval) for v, out in zip(values, jaxpr.outvars, strict=True)}
    loop = body.finish(arguments, results)
    return graph.add_many(
        "Scan", inputs[constants:], len(values), body=loop, num_scan_inputs=scanned
    )
