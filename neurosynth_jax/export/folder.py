"""Writing an export into a folder, where it may replace only an earlier export."""

import contextlib
import importlib.util
import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

from neurosynth_jax.errors import UserError, listed, missing_extra
from neurosynth_jax.files import PathLike, write_bytes
from neurosynth_jax.instrument.base import Instrument
from neurosynth_jax.instrument.controls import Controls


def export_onnx(
    instruments: Mapping[str, Instrument],
    folder: PathLike,
    *,
    presets: Mapping[str, Mapping[str, Controls]] | None = None,
) -> list[Path]:
    """Writes NAME.onnx and NAME.json for each instrument, as `neurosynth export --onnx` does.

    Each graph is first checked against JAX. It needs the `export` extra.

    Args:
        instruments: By the names that their files get.
        folder: It is made if need be. No file in it is replaced, but those of an earlier export.
        presets: By the same names, further presets for the descriptions.

    Returns:
        The files.
    """
    if not isinstance(instruments, Mapping):
        raise UserError(f"instruments is {instruments!r:.60}: give a dict, such as {{'mine': it}}")
    check_folder(folder := Path(folder))
    from neurosynth_jax.export import bundle  # It needs the extra.

    new = [name for name in instruments if not earlier(folder / f"{name}.json", "graph", "state")]
    check_free(folder, [f"{name}.{suffix}" for name in new for suffix in ("json", "onnx")])
    files: dict[str, bytes] = {}
    replaced: set[str] = set()
    for name, instrument in instruments.items():
        files |= (exported := bundle.export(instrument, name, presets=(presets or {}).get(name)))
        replaced |= set() if name in new else set(exported)
    return write_files(folder, files, replacing=replaced)


def require_extra() -> None:
    if importlib.util.find_spec("onnx") is None:
        raise missing_extra("exporting", "export")


def check_folder(folder: Path) -> None:
    require_extra()
    check_not_file(folder)


def check_not_file(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise UserError(f"{folder} is a file: give a folder to export into")


def write_files(
    folder: Path, files: Mapping[str, bytes], *, replacing: Collection[str]
) -> list[Path]:
    """`replacing` names the files of an earlier export. Those that are not renewed are removed."""
    check_free(folder, files.keys() - replacing)
    for name in replacing - files.keys():  # Or a model that was taken out would stay published.
        if (folder / name).resolve().is_relative_to(folder.resolve()):
            (folder / name).unlink(missing_ok=True)
    # The file that marks an export goes first, so that a broken one can be written over.
    for name in sorted(files, key=lambda name: "/" in name or not name.endswith((".json", ".sfz"))):
        write_bytes(folder / name, files[name])
    return [folder / name for name in files]


def check_free(folder: Path, names: Iterable[str]) -> None:
    if taken := sorted(name for name in names if (folder / name).exists()):
        raise UserError(f"{folder} holds {listed(taken, most=3)} of its own: choose another folder")


def earlier(path: Path, *keys: str) -> dict[str, Any]:
    """The JSON of an earlier export, which has these keys; else nothing."""
    with contextlib.suppress(OSError, ValueError, AttributeError):
        found = json.loads(path.read_bytes())
        return found if set(keys) <= found.keys() else {}
    return {}
