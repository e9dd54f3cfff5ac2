"""The file of a code: a recording's controls, as safetensors. See docs/formats.md."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from neurosynth_jax.errors import UserError, check_count, check_range
from neurosynth_jax.files import PathLike, write_bytes
from neurosynth_jax.instrument.controls import Controls
from neurosynth_jax.instrument.model_file import smallest_exact
from neurosynth_jax.io import limits
from neurosynth_jax.io.audio import has_audio_suffix

FORMAT_VERSION = 1
_RECORD = "neurosynth_code"
_MOST_SLOTS = 512


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Code:
    """The controls of a whole recording.

    Attributes:
        channels: The controls of each.
        seconds: How long it lasts.
        sample_rate: At which it comes back. `instrument.for_rate` of that renders the controls.
        frame_rate: Of its curves.
        seeds: What each channel adds to the seed. Channels that were alike share their noise.
        model: The name of the instrument that made it.
        slots: For controls whose unused zeros are not stored, their `Control.slots`.
    """

    channels: Sequence[Controls]
    seconds: float
    sample_rate: int
    frame_rate: float
    seeds: Sequence[int] = ()
    model: str = ""
    slots: Mapping[str, int] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        check_range("a code's seconds", self.seconds, 1e-9, limits.MAX_SECONDS)
        limits.check_sample_rate(self.sample_rate)
        check_range("a code's frame rate", self.frame_rate, 1e-9, 1e9)
        if not self.channels or not all(isinstance(x, Mapping) for x in self.channels):
            raise UserError("a code needs channels: give a list with the controls of each")
        if len(self.seeds) not in (0, len(self.channels)):
            raise UserError(f"a code has {len(self.seeds)} seeds: give one for each channel")
        for seed in self.seeds:
            check_count("a code's seed", seed, least=0)
        for slots in self.slots.values():
            check_range("a code's slots", slots, 1, _MOST_SLOTS)

    @property
    def numbers(self) -> int:
        """How many its file holds."""
        return sum(x.size for x in self._tensors().values())

    def _tensors(self) -> dict[str, np.ndarray]:
        tensors = {}
        for channel, controls in enumerate(self.channels):
            for name, value in controls.items():
                key, array = f"{channel}/{name}", np.asarray(value, np.float32)
                if (slots := self.slots.get(name)) and array.ndim == 2:
                    rows = array.reshape(len(array), -1, slots)
                    used = np.max(rows.any(axis=1) * np.arange(1, slots + 1), axis=1)
                    tensors[f"used/{key}"] = used.astype(np.uint16)
                    array = rows.swapaxes(1, 2)[np.arange(slots) < used[:, None]]
                tensors[key] = smallest_exact(array)
        return tensors


def check_output(path: Path) -> None:
    if path.is_dir() or has_audio_suffix(path):
        raise UserError(f"{path} names audio or a folder: give a file such as take.code")


def write_code(path: PathLike, code: Code) -> None:
    """Stores it whole or not at all, and without rounding."""
    check_output(Path(path))
    record = {name: x for name, x in vars(code).items() if name != "channels"}
    record |= {"format_version": FORMAT_VERSION, "channels": len(code.channels)}
    header = {_RECORD: json.dumps(record, sort_keys=True, default=lambda x: x.tolist())}
    write_bytes(Path(path), safetensors.numpy.save(code._tensors(), header))


def is_code(path: Path) -> bool:
    """By its header, so that it may have any name."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _RECORD.encode() in file.read(64)


def read_code(path: PathLike) -> Code:
    """What `write_code` or `neurosynth encode` stored."""
    path = Path(path).expanduser()
    if not is_code(path):
        raise UserError(f"{path} is not a code: give a file that neurosynth encode wrote")
    try:
        with safetensors.safe_open(path, "numpy") as file:
            record = json.loads(file.metadata()[_RECORD])
            if (version := record.pop("format_version")) > FORMAT_VERSION:
                raise UserError(f"it has format version {version}, so upgrade neurosynth-jax")
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        check_range("its channels", record["channels"], 1, 1024)
        code = Code(**record | {"channels": [{} for _ in range(record["channels"])]})
        for key in (key for key in tensors if not key.startswith("used/")):
            channel, _, name = key.partition("/")
            values, used = tensors[key].astype(np.float32), tensors.get(f"used/{key}")
            code.channels[int(channel)][name] = (
                values if used is None else _with_zeros(values, used, code.slots[name])
            )
    except (
        safetensors.SafetensorError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
    ) as error:
        raise UserError(f"cannot read the code {path} ({error}): copy or encode it again") from None
    return code


def _with_zeros(values: np.ndarray, used: np.ndarray, slots: int) -> Any:
    """[all used slots, rows] to [frames, rows · slots]."""
    whole = np.zeros((len(used), slots, values.shape[1]), np.float32)
    whole[np.arange(slots) < used[:, None]] = values
    return whole.swapaxes(1, 2).reshape(len(used), -1)
