"""An ONNX graph under construction."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from numpy.typing import ArrayLike, DTypeLike
from onnx import helper, numpy_helper

from neurosynth_jax.instrument.model_file import smallest_exact

OPSET, _IR_VERSION = 18, 9


def element_type(dtype: DTypeLike) -> int:
    return helper.np_dtype_to_tensor_dtype(np.dtype(dtype))


class Graph:
    """Values are known by name. A loop's body is a graph that shares its `parent`'s constants."""

    def __init__(self, parent: "Graph | None" = None) -> None:
        self._root: Graph = parent._root if parent else self
        self._nodes: list[onnx.NodeProto] = []
        self._numbers = itertools.count()
        self._constants: dict[tuple[Any, ...], str] = {}
        self._tensors: list[onnx.TensorProto] = []

    def new_name(self) -> str:
        return f"_{next(self._root._numbers)}"

    def add(self, operator: str, *inputs: str, **attributes: Any) -> str:
        return self.add_many(operator, inputs, 1, **attributes)[0]

    def add_many(
        self, operator: str, inputs: Sequence[str], outputs: int, **attributes: Any
    ) -> list[str]:
        names = [self.new_name() for _ in range(outputs)]
        self._nodes.append(helper.make_node(operator, inputs, names, **attributes))
        return names

    def constant(self, value: ArrayLike, dtype: DTypeLike = np.int64) -> str:
        """Stored once however often it is used, and in half precision where that is exact."""
        root, array = self._root, np.asarray(value, dtype)
        key = (array.dtype.str, array.shape, array.tobytes())
        if key not in root._constants:
            stored = smallest_exact(array) if array.size > 64 else array
            name = self.new_name()
            root._tensors.append(numpy_helper.from_array(stored, name))
            same = stored.dtype == array.dtype
            root._constants[key] = name if same else root.cast(name, array.dtype)
        return root._constants[key]

    def cast(self, value: str, dtype: DTypeLike) -> str:
        return self.add("Cast", value, to=element_type(dtype))

    def reshape(self, value: str, shape: Sequence[int]) -> str:
        return self.add("Reshape", value, self.constant(shape))

    def finish(self, inputs: Mapping[str, Any], outputs: Mapping[str, tuple[str, Any]]) -> Any:
        """`inputs` maps names to shaped types, and `outputs` to values and shaped types."""
        for name, (value, _) in outputs.items():
            self._nodes.append(helper.make_node("Identity", [value], [name]))

        def declare(name: str, kind: Any) -> onnx.ValueInfoProto:
            return helper.make_tensor_value_info(name, element_type(kind.dtype), kind.shape)

        return helper.make_graph(
            self._nodes,
            self.new_name(),
            [declare(name, kind) for name, kind in inputs.items()],
            [declare(name, kind) for name, (_, kind) in outputs.items()],
            self._tensors,
        )


def serialize(graph: onnx.GraphProto) -> bytes:
    model = helper.make_model(
        graph,
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=_IR_VERSION,
        producer_name="neurosynth-jax",
    )
    onnx.checker.check_model(model)
    return model.SerializeToString()
