"""Reading a checkpoint in PyTorch's pre-1.6 format, without PyTorch or running its code."""

import collections
import pickle
import struct
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_TYPES: dict[str, np.dtype] = {"FloatStorage": np.dtype("<f4"), "LongStorage": np.dtype("<i8")}


class _Tensor(NamedTuple):
    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class _Unpickler(pickle.Unpickler):
    """Builds containers and descriptions of tensors, and refuses all else."""

    storages: dict[str, np.dtype]

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("collections", "OrderedDict"):
            return collections.OrderedDict
        if (module, name) == ("torch._utils", "_rebuild_tensor_v2"):
            return lambda *arguments: _Tensor(*arguments[:4])
        if module == "torch" and name in _TYPES:
            return name
        raise pickle.UnpicklingError(f"{module}.{name} is not plain data")

    def persistent_load(self, reference: Any) -> str:
        _, kind, key, *_ = reference
        self.storages[key] = _TYPES[kind]
        return key


def read_tensors(path: Path, entry: str) -> dict[str, np.ndarray]:
    """The contiguous tensors in the checkpoint's dict `entry`."""
    storages: dict[str, np.dtype] = {}
    with path.open("rb") as file:

        def next_pickle() -> Any:
            unpickler = _Unpickler(file, encoding="latin1")
            unpickler.storages = storages
            return unpickler.load()

        # A magic number, the protocol, the system's type sizes, the content, the storages' order.
        *_, content, order = (next_pickle() for _ in range(5))
        data = {}
        for key in order:
            (count,) = struct.unpack("<q", file.read(8))
            data[key] = np.frombuffer(file.read(count * storages[key].itemsize), storages[key])
    return {
        name: data[t.storage][t.offset :][: int(np.prod(t.shape))].reshape(t.shape)
        for name, t in content[entry].items()
    }
