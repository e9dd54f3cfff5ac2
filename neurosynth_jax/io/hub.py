"""Pretrained weights, from a path or from the Hugging Face hub."""

import os
import pickle
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from neurosynth_jax.errors import UserError, listed
from neurosynth_jax.nn.torch_file import read_archive


def find_weights(place: str, names: Sequence[str]) -> Path:
    """`place` if it is a file, else the first of `names` in that folder or hub repository."""
    path = Path(place).expanduser()
    if path.is_file():
        return path
    if path.is_dir():
        if files := [path / name for name in names if (path / name).is_file()]:
            return files[0]
        raise UserError(f"{path} holds none of {listed(names)}: give the file of weights")
    if place.count("/") != 1 or place.startswith((".", "/", "~")) or place.endswith(_SUFFIXES):
        raise UserError(f"no weights at {place}: give a file, a folder or a hub's OWNER/NAME")
    return _from_hub(place, names)


_SUFFIXES = (".safetensors", ".bin", ".ckpt", ".pt")


def _from_hub(repository: str, names: Sequence[str]) -> Path:
    import huggingface_hub  # It is slow to import.

    reason: object = ""
    for cached in (True, False):
        for name in names:
            try:
                return Path(
                    huggingface_hub.hf_hub_download(
                        repository,
                        name,
                        local_files_only=cached,
                        endpoint=os.environ.get("HF_ENDPOINT"),
                    )
                )
            except Exception as error:  # Which kinds it raises varies with its HTTP library.
                reason = type(error).__name__
    raise UserError(
        f"cannot fetch {names[0]} of {repository} ({reason}): check the name and the connection, "
        "or download it and give its path"
    )


def read_weights(path: Path) -> dict[str, np.ndarray]:
    """The arrays of a safetensors file or of PyTorch's zipped state dict, as float32."""
    try:
        arrays = (
            read_archive(path) if zipfile.is_zipfile(path) else safetensors.numpy.load_file(path)
        )
    except (
        safetensors.SafetensorError,
        pickle.UnpicklingError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise UserError(f"cannot read weights from {path} ({error}): give safetensors") from None
    return {name: np.asarray(array, np.float32) for name, array in arrays.items()}
