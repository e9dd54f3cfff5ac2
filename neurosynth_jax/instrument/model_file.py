"""The model file: safetensors weights, with one JSON record in the header. See docs/formats.md."""

import dataclasses
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy
from flax import traverse_util

from neurosynth_jax.errors import UserError
from neurosynth_jax.files import PathLike, write_bytes
from neurosynth_jax.io import limits

FORMAT_VERSION = 1
FILE_NAME = "model.safetensors"
SYSTEMS = ("fader_rave", "framed", "harmonic", "icgan", "pcinr", "sound_model", "tone_transfer")
JUDGE = "judge"  # The "system" of a file that holds a classifier.
_RECORD = "neurosynth"
ArrayLeaf = jax.Array | np.ndarray | np.generic | float


@dataclasses.dataclass(frozen=True)
class Contents:
    system: str
    settings: dict[str, Any]
    about: Mapping[str, Any]
    weights: Any


def damaged(path: Path, cause: object) -> UserError:
    return UserError(f"{path} is not a whole model file ({cause}): copy or train it again")


def to_half_precision(weights: np.ndarray) -> np.ndarray:
    """float32 weights, rounded so that they take half the room in a file."""
    largest = np.finfo(np.float16).max
    return np.clip(weights, -largest, largest).astype(np.float16).astype(np.float32)


def smallest_exact(weights: Any) -> np.ndarray:
    """As float16 if that loses nothing."""
    array = np.asarray(weights, order="C")
    exact = array.dtype == np.float32 and np.array_equal(to_half_precision(array), array)
    return array.astype(np.float16) if exact else array


def write(path: PathLike, contents: Contents) -> None:
    record = {
        "format_version": FORMAT_VERSION,
        "system": contents.system,
        "settings": contents.settings,
        "about": dict(contents.about),
    }
    for key, leaf in traverse_util.flatten_dict({"weights": contents.weights}).items():
        named = all(isinstance(name, str) and "/" not in name for name in key[1:])
        if not (key[1:] and named and isinstance(leaf, ArrayLeaf)):
            raise UserError(
                f"{'.'.join(map(str, key))} cannot be saved: keep weights as nested dicts of "
                "arrays, under names without a slash"
            )
    flat = traverse_util.flatten_dict(contents.weights, sep="/")
    tensors = {name: smallest_exact(value) for name, value in flat.items()}
    data = safetensors.numpy.save(tensors, {_RECORD: json.dumps(record, sort_keys=True)})
    write_bytes(Path(path), data)


def read(path: Path) -> Contents:
    if path.stat().st_size > limits.MAX_MODEL_BYTES:
        raise UserError(f"{path} is over {limits.MAX_MODEL_BYTES >> 20} MB, the limit for a model")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            text = (file.metadata() or {}).get(_RECORD)
            if text is None:
                raise UserError(f"{path} holds another program's weights: give a neurosynth model")
            record = json.loads(text)
            if record["format_version"] > FORMAT_VERSION:
                raise UserError(
                    f"{path} has format version {record['format_version']} and this release reads "
                    f"up to {FORMAT_VERSION}: upgrade neurosynth-jax"
                )
            flat = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        flat = {n: x.astype(np.float32) if x.dtype == np.float16 else x for n, x in flat.items()}
        weights = traverse_util.unflatten_dict(flat, sep="/")
        about = _checked_about({**record["about"]})
        return Contents(str(record["system"]), {**record["settings"]}, about, weights)
    except UserError:
        raise
    except (
        safetensors.SafetensorError,
        ValueError,
        LookupError,
        TypeError,
        RecursionError,
    ) as error:
        raise damaged(path, error) from None


def _checked_about(about: dict[str, Any]) -> dict[str, Any]:
    for key, kind in (("credit", str), ("training", dict), ("sounds", list), ("instruments", list)):
        value = about.get(key, kind())
        if not isinstance(value, kind) or (kind is list and {*map(type, value)} - {str}):
            raise TypeError(f"its {key} is {value!r:.40}")
    return about


def check_weights(path: Path, weights: Any, expected: Any) -> None:
    """Refuses weights that are not finite, or differ in name, shape or type from `expected`."""
    stored, wanted = (traverse_util.flatten_dict(tree, sep="/") for tree in (weights, expected))
    if odd := sorted(stored.keys() ^ wanted.keys()):
        raise damaged(path, f"{odd[0]} is {'missing' if odd[0] in wanted else 'unexpected'}")
    for name, array in stored.items():
        if (array.shape, array.dtype) != (wanted[name].shape, wanted[name].dtype):
            raise damaged(path, f"{name} is {array.dtype}{array.shape}, against its settings")
        if not np.isfinite(array).all():
            raise damaged(path, f"{name} is not finite")
