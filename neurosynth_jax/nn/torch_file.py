"""Reading PyTorch's checkpoints without PyTorch, and without running code from them."""

import collections
import pickle
import struct
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_TYPES: dict[str, np.dtype] = {
    "HalfStorage": np.dtype("<f2"),
    "FloatStorage": np.dtype("<f4"),
    "LongStorage": np.dtype("<i8"),
}
_UNZIPPED_START = pickle.dumps(0x1950A86A20F9469CFC6C, protocol=2)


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


def is_unzipped(path: Path) -> bool:
    """Whether this is a checkpoint from before PyTorch 1.6."""
    with path.open("rb") as file:
        return file.read(len(_UNZIPPED_START)) == _UNZIPPED_START


def read_tensors(path: Path, entry: str) -> dict[str, np.ndarray]:
    """The tensors in the dict `entry` of a checkpoint from before PyTorch 1.6."""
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
    return _arrays(content[entry], data)


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """The tensors of a checkpoint in the later, zipped format."""
    with zipfile.ZipFile(path) as archive:
        root = archive.namelist()[0].partition("/")[0]
        unpickler = _Unpickler(archive.open(f"{root}/data.pkl"))
        unpickler.storages = {}
        content = unpickler.load()
        data = {
            key: np.frombuffer(archive.read(f"{root}/data/{key}"), kind)
            for key, kind in unpickler.storages.items()
        }
    return _arrays(content, data)


def _arrays(content: dict[Any, Any], data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Every tensor in nested dicts, under its keys joined by dots."""
    arrays: dict[str, np.ndarray] = {}
    for key, value in content.items():
        if isinstance(value, dict):
            arrays |= {f"{key}.{name}": x for name, x in _arrays(value, data).items()}
        elif isinstance(value, _Tensor):
            numbers = data[value.storage][value.offset :]
            strides = [stride * numbers.itemsize for stride in value.strides]
            arrays[key] = np.ndarray(value.shape, numbers.dtype, numbers, strides=strides)
    return arrays
